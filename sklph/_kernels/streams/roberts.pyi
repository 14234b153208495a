from ..._typing import Array

N_CELLS: int
N_FIXED: int
N_GROUPS: int

def scan(
    rows: Array,
    position: int,
    edges: Array,
    masses: Array,
    threshold: float,
    retained: float,
    sums: Array,
    groups: Array,
    evidence: Array,
) -> int: ...
