from typing import Any

from ..._typing import Array

class Ages:
    now: Array
    sums: Array
    work: float
    def __init__(
        self, initial: Array, carried: Any, fresh: Any, fired: Any, running: Array, hazards: Array
    ) -> None: ...
    @property
    def cells(self) -> Array: ...
    def advance(self, n_ticks: int) -> None: ...
