from ..._typing import Array
from ..fitting.model import Model

OUTLIER_LIMIT: float
SNAPSHOT_EVERY: int

def learn(
    model: Model,
    rows: Array,
    position: int,
    batch_weight: float,
    least_step: float,
    running: Array,
    state: Array,
    longest: Array,
    snapshots: Array,
) -> Array: ...
def add_spans(elapsed: float, rows: Array) -> float: ...
