"""A distribution's moments and quantiles, beside the data's."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.empirical import Empirical

_LEVELS = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


def compare(distribution: Any, data: Empirical | None) -> pd.DataFrame:
    """Moments and quantiles. Censoring may leave some of the data's unknown, and those are NaN."""
    origin = 0.0 if data is None else data.origin
    rest = distribution.residual(origin) if origin else distribution
    mean, skewness = rest.stats("ms")
    columns = {"fitted": [origin + mean, rest.std(), skewness, *(origin + rest.ppf(_LEVELS))]}
    if data is not None:
        moments = [np.nan] * 3
        if data.survival[-1] < 1e-9:
            masses = -np.diff(data.survival, prepend=1)
            mean = float(masses @ data.middles)
            variance, third = (float(masses @ (data.middles - mean) ** k) for k in (2, 3))
            moments = [mean, variance**0.5, third / variance**1.5 if variance else np.nan]
        columns["data"] = [*moments, *data.ppf(_LEVELS)]
    table = pd.DataFrame(columns, ["mean", "std", "skewness", *(f"{q:.0%}" for q in _LEVELS)])
    return table.rename_axis(columns=f"given survival to {origin:.6g}" if origin else None)
