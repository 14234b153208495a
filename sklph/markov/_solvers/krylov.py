"""exp(Q t) for a large, stiff chain: Arnoldi's method on the resolvent (I - h Q)^-1.

The resolvent maps all fast rates to near 0, so the number of steps does not depend on them.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._typing import Array
from . import ConvergenceError
from .generator import Generator

_TOLERANCE = 1e-10  # on the change, in the 1-norm, that a few more basis vectors make
_MOST_VECTORS, _CHECK_EVERY = 60, 4
_MOST_HALVINGS = 20


def evolve(
    generator: Generator, initial: Array, times: Array, integrate: bool, n_blocks: int
) -> Array:
    """`times` ascend. The vector has `n_blocks` parts, and each converges on its own scale."""
    transposed = generator.matrix().T

    @lru_cache(maxsize=3)
    def resolvent(shift: float) -> Any:
        return splu(sparse.csc_array(sparse.eye_array(len(initial)) - shift * transposed))

    def advance(x: Array, length: float, halvings: int = 0) -> Array:
        shift = 4.0 ** np.round(np.log2(length / 12) / 2)
        result = _step(resolvent(shift), shift, x, length, n_blocks)
        if result is not None:
            return result
        if halvings == _MOST_HALVINGS:
            raise ConvergenceError("The Krylov solver for this stiff chain did not converge.")
        first = advance(x, length / 2, halvings + 1)
        second = advance(first[0], length / 2, halvings + 1)
        return np.array([second[0], first[1] + second[1]])

    rows, x, total = [], initial, np.zeros(len(initial))
    for length in np.diff(times, prepend=0):
        if length > 0:
            x, integral = advance(x, length)
            total = total + integral
        rows.append(total if integrate else x)
    lost = abs(x[: len(x) // n_blocks].sum() - 1)
    if not lost < 1e-6:
        raise ConvergenceError(
            f"The chain is too stiff for its size: rounding lost {lost:.1e} of the probability."
        )
    return np.array(rows)


def _step(resolvent: Any, shift: float, x: Array, length: float, n_blocks: int) -> Array | None:
    """The vector after `length`, and its integral; None if the basis did not suffice."""
    basis = np.zeros((_MOST_VECTORS + 1, len(x)))
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    norm, last = np.linalg.norm(x), np.full((2, len(x)), np.inf)
    basis[0] = x / norm
    for m in range(1, _MOST_VECTORS + 1):
        vector = resolvent.solve(basis[m - 1])
        for _ in range(2):  # Twice is enough to keep the basis orthogonal.
            shares = basis[:m] @ vector
            hessenberg[:m, m - 1] += shares
            vector -= shares @ basis[:m]
        hessenberg[m, m - 1] = remainder = np.linalg.norm(vector)
        exhausted = remainder < 1e-14
        if exhausted or m % _CHECK_EVERY == 0:
            # One more column makes the exponential give the mean over the step as well.
            small = np.eye(m + 1, k=m)
            small[:m, :m] = (np.eye(m) - np.linalg.inv(hessenberg[:m, :m])) * (length / shift)
            with np.errstate(all="ignore"):  # A small basis may be unstable.
                both = norm * linalg.expm(small)[:m, [0, m]].T @ basis[:m]
                change, size = (
                    np.abs(v).reshape(2, n_blocks, -1).sum(2) for v in (both - last, both)
                )
            if exhausted or (change <= _TOLERANCE * (size + 1e-4 * size.max())).all():
                return both * [[1], [length]] if np.isfinite(both).all() else None
            last = both
        basis[m] = vector / remainder
    return None
