"""Replaces the weighted times in each narrow bin by their four-point Gauss rule.

The rule has positive weights and keeps moments 0 to 7, so it sums any smooth function, such as a
log-density, almost as the times themselves do.
"""

from typing import Any

import numpy as np

from .._kernels.shared.bins import bin_edges, bin_moments
from .._typing import Array

_NODES = 4
# A bin whose next orthogonal polynomial has a smaller squared norm holds fewer distinct times
# than _NODES, as far as rounding lets its moments tell.
_DEGENERATE = 1e-10


def gauss_rule(times: Array, weights: Array | None, bits: int) -> tuple[Array, Array]:
    """Ascending nodes and their weights, for positive times in bins of 2**-bits octaves."""
    if len(times) == 0:
        return np.empty(0), np.empty(0)
    edges = bin_edges(times.min(), times.max(), bits)
    return rule_of_moments(edges, bin_moments(times, weights, edges, bits))


def rule_of_moments(edges: Array, moments: Array) -> tuple[Array, Array]:
    """The same, from the moments that `bin_moments` has summed for the bins between the edges."""
    filled = np.flatnonzero(moments[:, 0] > 0)
    mass = moments[filled, :1]
    places, vectors = np.linalg.eigh(_jacobi_matrices(moments[filled] / mass))
    shares = vectors[:, 0] ** 2
    nodes = edges[filled, None] + np.diff(edges)[filled, None] * (np.clip(places, -1, 1) + 1) / 2
    used = (places < 2) & (shares > 0)
    return nodes[used], (mass * shares)[used]


def shortened(values: Any) -> Array:
    """Round to 27 bits. The search then meets the same numbers whatever the data's unit, row order
    or partitioning, where otherwise a difference in the last bit could tip it to another optimum.
    """
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(mantissa * 2.0**27), exponent - 27)


def _jacobi_matrices(moments: Array) -> Array:
    """Chebyshev's algorithm, for each row. A node that is not needed is parked at 3."""
    matrices = np.zeros((len(moments), _NODES, _NODES))
    needed = np.ones(len(moments), dtype=bool)
    before, current, norm_before = np.zeros_like(moments), moments, np.ones(len(moments))
    for k in range(_NODES):
        # current[:, j] is the integral of x**j times the monic orthogonal polynomial of degree k.
        needed &= current[:, k] > _DEGENERATE
        norm = np.where(needed, current[:, k], 1)
        centre = (current[:, k + 1] / norm - before[:, k] / norm_before) * needed
        ratio = norm / norm_before * needed
        matrices[:, k, k] = np.where(needed, centre, 3)
        if k:
            matrices[:, k, k - 1] = np.sqrt(ratio)
        shifted = np.roll(current, -1, axis=1)
        before, current = current, shifted - centre[:, None] * current - ratio[:, None] * before
        norm_before = norm
    return matrices
