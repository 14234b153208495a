"""The phases of independent durations that are combined."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from .._checks import MAX_DENSE_PHASES
from .._typing import Array
from ._backends import Phases


class _Sparse(NamedTuple):
    alpha: Array
    matrix: Any
    exits: Array


def check_size(n_phases: int, subject: str) -> None:
    if n_phases > MAX_DENSE_PHASES:
        count = f"{n_phases:,}" if n_phases < 1e12 else "over a trillion"
        raise ValueError(
            f"{subject} takes {count} phases, and more than {MAX_DENSE_PHASES:,} phases are "
            "refused. Shrink the parts first, with CF1PhaseType().fit_density; or combine a few, "
            "and shrink that."
        )


def in_series(parts: Sequence[Phases]) -> Phases:
    matrix, first = block_diag(*(part.subgenerator for part in parts)), 0
    for a, b in pairwise(parts):
        middle = first + len(a.alpha)
        matrix[first:middle, middle : middle + len(b.alpha)] = np.outer(a.exit_rates, b.alpha)
        first = middle
    alpha = np.pad(parts[0].alpha, (0, len(matrix) - len(parts[0].alpha)))
    return Phases(alpha, matrix, np.pad(parts[-1].exit_rates, (first, 0)))


def as_alternatives(parts: Sequence[Phases], shares: Array) -> Phases:
    alphas, matrices, exits = zip(*parts, strict=True)
    alpha = np.concatenate(list(map(np.multiply, shares, alphas)))
    return Phases(alpha, block_diag(*matrices), np.concatenate(exits))


def side_by_side(parts: Sequence[Phases], *, until_last: bool) -> Phases:
    """All run at once, until the first ends or until the last does."""
    each = (_Sparse(alpha, sparse.csr_array(matrix), exits) for alpha, matrix, exits in parts)
    alpha, matrix, exits = reduce(_last if until_last else _first, each)
    return Phases(alpha, matrix.toarray(), exits)


def _first(a: _Sparse, b: _Sparse) -> _Sparse:
    exits = np.add.outer(a.exits, b.exits).ravel()
    return _Sparse(np.kron(a.alpha, b.alpha), sparse.kronsum(b.matrix, a.matrix, "csr"), exits)


def _last(a: _Sparse, b: _Sparse) -> _Sparse:
    """Phases: both running, then only `a`, then only `b`."""
    both = _first(a, b)
    b_ends = sparse.kron(sparse.eye_array(len(a.alpha)), b.exits[:, None])
    a_ends = sparse.kron(a.exits[:, None], sparse.eye_array(len(b.alpha)))
    blocks = [[both.matrix, b_ends, a_ends], [None, a.matrix, None], [None, None, b.matrix]]
    exits = np.concatenate([0 * both.exits, a.exits, b.exits])
    alpha = np.pad(both.alpha, (0, len(exits) - len(both.alpha)))
    return _Sparse(alpha, sparse.block_array(blocks, format="csr"), exits)
