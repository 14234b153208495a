"""The numerics of a chain: sparse matrices and jets in, arrays out, and no labels."""


class ConvergenceError(RuntimeError):
    """An iterative solver could not show that its answer is right, so it gave none."""
