from typing import Any

from ..fitting.model import Model

OUTLIER_LIMIT: float
TABLE_BITS: int

class Learning:
    def __init__(self, model: Model, learner: Any, least_step: float) -> None: ...
