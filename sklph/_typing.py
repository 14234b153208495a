"""Types shared by the whole package."""

from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


class Scored(Protocol):
    """What rows ask of a distribution, to have their likelihood."""

    def logpdf(self, t: ArrayLike) -> Any: ...
    def logsf(self, t: ArrayLike) -> Any: ...
    def log_probability(self, lower: ArrayLike, upper: ArrayLike) -> Any: ...
