"""Sweeps over a large Markov chain, held as a CSR matrix whose row i lists the arcs into i."""

cimport cython
from libc.math cimport exp

import numpy as np

from ..shared.poisson cimport poisson_terms, poisson_weights
from ..shared.vector cimport axpy, flush_subnormals, restore_subnormals


cdef enum:
    TILE = 1024  # states whose new values are added to the sums while they are still in cache


def poisson_table(const double[::1] means, int extra_terms=0):
    """For each mean, a row of Poisson probabilities, and one of the tails P(N > u).

    The means must be below 700. What the rows leave out is below 1e-16.
    """
    cdef Py_ssize_t k
    cdef int terms = poisson_terms(np.max(means)) + extra_terms
    cdef double[:, ::1] table = np.empty((len(means), terms + 1))
    for k in range(len(means)):
        poisson_weights(means[k], exp(-means[k]), terms + 1, &table[k, 0])
    weights = table.base / table.base.sum(axis=1, keepdims=True)
    return weights[:, :terms], np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]


@cython.final
cdef class Inflows:
    """The arcs into each state, and each state's total rate out. There are no self-loops."""

    cdef const int[::1] starts, sources
    cdef const double[::1] rates, outflow
    cdef readonly Py_ssize_t n

    def __init__(self, incoming, outflow):
        if incoming.nnz >= 2**31:
            raise ValueError(f"The chain has {incoming.nnz:,} arcs, but the most is 2**31 - 1.")
        self.starts = incoming.indptr.astype(np.intc, copy=False)
        self.sources = incoming.indices.astype(np.intc, copy=False)
        self.rates, self.outflow, self.n = incoming.data, outflow, len(outflow)

    cdef inline double into(self, Py_ssize_t i, const double* x) noexcept nogil:
        cdef Py_ssize_t a
        cdef double flow = 0
        for a in range(self.starts[i], self.starts[i + 1]):
            flow += self.rates[a] * x[self.sources[a]]
        return flow

    def relax(self, double[::1] x, const double[::1] supply):
        """One Gauss-Seidel sweep, in place, towards x Q + supply = 0. `supply` may be None."""
        cdef Py_ssize_t i
        cdef bint supplied = supply is not None
        with nogil:
            for i in range(self.n):
                x[i] = (self.into(i, &x[0]) + (supply[i] if supplied else 0)) / self.outflow[i]

    def add_powers(
        self,
        double[:, ::1] vectors,  # IN and OUT: x P**u is in row u % 2; the other row is scratch
        double rate,
        const double[:, :] weights,
        int first,
        int last,
        double[:, ::1] sums,  # IN and OUT
    ):
        """With P = I + Q / rate, add weights[k, u] * x P**u to sums[k] for first < u <= last."""
        cdef Py_ssize_t i, k, u, tile, end
        cdef double inverse = 1 / rate
        cdef const double* x
        cdef double* y
        cdef unsigned saved = flush_subnormals()
        with nogil:
            for u in range(first + 1, last + 1):
                x, y = &vectors[(u - 1) % 2, 0], &vectors[u % 2, 0]
                end = 0
                while end < self.n:
                    tile, end = end, min(end + TILE, self.n)
                    for i in range(tile, end):
                        y[i] = (self.into(i, x) + (rate - self.outflow[i]) * x[i]) * inverse
                    for k in range(weights.shape[0]):
                        if weights[k, u] > 1e-30:
                            axpy(end - tile, weights[k, u], y + tile, &sums[k, tile])
        restore_subnormals(saved)
