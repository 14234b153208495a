from ..._typing import Array

def count_pairs(
    ranks: Array, added: Array, asking: Array, size: int
) -> tuple[float, float, float]: ...
