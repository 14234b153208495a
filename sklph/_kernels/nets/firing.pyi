from ..._typing import Array
from .markings import Markings

class FiringRule:
    def __init__(
        self,
        markings: Markings,
        least: Array,
        below: Array,
        change: Array,
        columns: Array,
        ranks: Array,
        clocks: Array,
    ) -> None: ...
    def expand(
        self, first: int, last: int, answers: Array | None
    ) -> tuple[Array, Array, Array, Array, Array]: ...
