from typing import Any

from ..._typing import Array

class Ages:
    def __init__(
        self, initial: Array, carried: Any, fresh: Any, fired: Any, running: Array, hazards: Array
    ) -> None: ...
    def run(self, wanted: Array) -> tuple[Array, Array]: ...
