"""The covariates, standardised, and what the data cannot tell about their coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..._typing import Array

_CHUNK = 2**19  # entries that are weighted at once
_DEPENDENT = 1e-11  # the share of a column's sum of squares that earlier ones leave unexplained
_CONSTANT = 1e-14  # a range, relative to the values


@dataclass(frozen=True)
class Design:
    """Column 0 is the intercept. A sparse matrix is scaled, but only a dense one is centred."""

    matrix: Any
    centres: Array
    scales: Array
    is_constant: Array

    @classmethod
    def of(cls, X: Any, weights: Array) -> "Design":
        shares, n = weights / weights.sum(), len(weights)
        least, most = (
            np.ravel(e.toarray() if sparse.issparse(e) else e) for e in (X.min(0), X.max(0))
        )
        units = np.maximum(np.maximum(most, -least), 1e-300)  # so that squares do not overflow
        is_constant, means = most - least <= _CONSTANT * units, shares @ X
        if sparse.issparse(X):
            small = X @ sparse.diags_array(1 / units)
            squares = np.maximum(shares @ (small * small) - (means / units) ** 2, 1e-16)
            scales = np.where(is_constant, np.inf, units * np.sqrt(squares))
            parts = [np.ones((n, 1)), X @ sparse.diags_array(1 / scales)]
            return cls(sparse.hstack(parts, format="csr"), 0 * means, scales, is_constant)
        matrix = np.ones((n, X.shape[1] + 1))
        columns = np.subtract(X, means, out=matrix[:, 1:])
        columns /= units
        squares = np.einsum("i,ij,ij->j", shares, columns, columns)
        spreads = np.where(is_constant, np.inf, np.sqrt(squares))
        columns /= spreads
        return cls(matrix, means, units * spreads, is_constant)

    def only(self, columns: Array) -> "Design":
        """These columns of the matrix, the intercept among them."""
        if len(columns) == self.matrix.shape[1]:
            return self
        own = columns[1:] - 1
        parts = self.centres[own], self.scales[own], self.is_constant[own]
        return Design(self.matrix[:, columns], *parts)

    def gram(self, weights: Array) -> Any:
        if sparse.issparse(self.matrix):
            return (self.matrix.T @ (sparse.diags_array(weights) @ self.matrix)).toarray()
        return sum(self.matrix[p].T @ (self.matrix[p] * weights[p, None]) for p in self._parts())

    def variances(self, covariance: Array) -> Array:
        """Of each row's product with the coefficients."""
        chunks = (self.matrix[part] for part in self._parts())
        return np.concatenate([(rows * (rows @ covariance)).sum(axis=1) for rows in chunks])

    def _parts(self) -> list[slice]:
        size = max(_CHUNK // self.matrix.shape[1], 1000)
        return [slice(first, first + size) for first in range(0, self.matrix.shape[0], size)]


def dependencies(gram: Array) -> dict[int, Array]:
    """For each column that earlier ones explain, a combination that is 0 in every row."""
    kept: list[int] = []
    size, found = len(gram), {}
    factor = np.zeros((size, size))
    for j in range(size):
        k = len(kept)
        shares = solve_triangular(factor[:k, :k], gram[j][kept], lower=True, check_finite=False)
        if (rest := gram[j, j] - shares @ shares) > _DEPENDENT * gram[j, j]:
            factor[k, :k], factor[k, k] = shares, np.sqrt(rest)
            kept.append(j)
        else:
            found[j] = np.eye(1, size, j)[0]
            found[j][kept] = -solve_triangular(factor[:k, :k].T, shares, check_finite=False)
    return found


def runaways(design: Design, lower: Array, upper: Array, weights: Array) -> list[Array]:
    """Directions in which the likelihood rises for ever, as that of a group with no events does.

    Each moves no row that has two ends, and moves the others only towards their open ends. It is
    scaled to move none by more than 1.
    """
    open_ends = 1.0 * (upper == np.inf) - (lower == 0)
    is_told, directions = (lower > 0) | (upper < np.inf), []
    has_two_ends = is_told & (open_ends == 0)
    if has_two_ends.all():
        return []
    tries = list(dependencies(design.gram(weights * has_two_ends)).values())
    if not has_two_ends.any():  # Any direction may do. Those of one group are the likely ones.
        means = design.centres / design.scales
        tries = [
            np.append(level @ unit, unit)
            for unit in np.eye(len(means))
            for level in (means, means - 1 / design.scales)
        ]
    for direction in tries:
        moves = (design.matrix @ direction)[is_told]
        most, gains = np.abs(moves).max(), moves * open_ends[is_told]
        if most > 1e-6 and np.abs(moves[open_ends[is_told] == 0]).max(initial=0) < 1e-5 * most:
            directions += [
                s * direction / most for s in (1, -1) if (s * gains).min() > -1e-5 * most
            ]
    return directions
