"""Steps of a uniformized chain, x <- x P with P = I + Q / rate.

Rows of a few arcs each would spend their time on mispredicted ends of loops. So within a tile the
states are sorted by their number of arcs, and LANES of them advance together.
"""

cimport cython

import numpy as np

from ..shared.pace cimport Pace, spend
from ..shared.vector cimport axpy, dot, flush_subnormals, restore_subnormals


cdef enum:
    TILE = 1024  # states whose new values are added to the sums while they are still in cache
    LANES = 4
    LONG = 255  # arcs, beyond which states are not sorted


@cython.final
cdef class Stepper:
    """Holds the vector, which starts as `start`. `incoming` is CSR, with no self-loops."""

    cdef Py_ssize_t n, turn
    cdef int[::1] states, lengths, sources  # for each lane, for each slice, and for each entry
    cdef double[::1] shares, staying
    cdef double[:, ::1] vectors  # with a last entry for idle lanes to write to
    cdef Pace pace

    def __init__(self, incoming, outflow, double rate, start):
        cdef const int[::1] starts = incoming.indptr, sources = incoming.indices
        cdef const double[::1] rates = incoming.data
        cdef Py_ssize_t s, k, lane, state, at = 0
        self.n = len(outflow)
        self.staying = np.append((rate - outflow) / rate, 0)
        self.vectors = np.zeros((2, self.n + 1))
        self.vectors.base[0, : self.n] = start
        self.sort(starts)
        counts = np.append(np.diff(starts), 0)[self.states]
        self.lengths = np.maximum.reduce([counts[k::LANES] for k in range(LANES)]).astype(np.intc)
        size = LANES * int(np.sum(self.lengths, dtype=np.int64)) + 1
        self.sources, self.shares = np.full(size, self.n, np.intc), np.zeros(size)
        for s in range(self.lengths.shape[0]):
            for lane in range(LANES):
                if (state := self.states[LANES * s + lane]) < self.n:
                    for k in range(starts[state + 1] - starts[state]):
                        self.sources[at + LANES * k + lane] = sources[starts[state] + k]
                        self.shares[at + LANES * k + lane] = rates[starts[state] + k] / rate
            at += LANES * self.lengths[s]

    @property
    def vector(self):
        """A view of it, which the next step but one overwrites."""
        return self.vectors.base[self.turn, : self.n]

    def accumulate(self, const double[:, :] weights, double[:, ::1] sums):
        """For each column of weights, add those multiples of the vector to the sums, and step."""
        cdef Py_ssize_t k, u, tile, at
        cdef unsigned saved = flush_subnormals()
        try:
            with nogil:
                for u in range(weights.shape[1]):
                    tile = at = 0
                    while tile < self.n:
                        at = self.step_tile(tile, at)
                        for k in range(weights.shape[0]):
                            if weights[k, u] != 0:
                                axpy(
                                    min(TILE, self.n - tile), weights[k, u],
                                    &self.vectors[self.turn, tile], &sums[k, tile],
                                )
                        tile += TILE
                    self.turn = 1 - self.turn
                    spend(&self.pace, at + 10 * self.n)
        finally:
            restore_subnormals(saved)

    def trace(self, const double[:, ::1] columns, Py_ssize_t n_steps):
        """The vector's product with each of the columns, before each of so many steps."""
        cdef double[:, ::1] result = np.empty((columns.shape[0], n_steps))
        cdef Py_ssize_t k, u, tile, at
        cdef unsigned saved = flush_subnormals()
        try:
            with nogil:
                for u in range(n_steps):
                    for k in range(columns.shape[0]):
                        result[k, u] = dot(self.n, &columns[k, 0], &self.vectors[self.turn, 0])
                    tile = at = 0
                    while tile < self.n:
                        at = self.step_tile(tile, at)
                        tile += TILE
                    self.turn = 1 - self.turn
                    spend(&self.pace, at + 10 * self.n)
        finally:
            restore_subnormals(saved)
        return result.base

    cdef Py_ssize_t step_tile(self, Py_ssize_t tile, Py_ssize_t at) noexcept nogil:
        """`at` is the tile's first entry. Returns that of the next."""
        cdef const double* x = &self.vectors[self.turn, 0]
        cdef double* y = &self.vectors[1 - self.turn, 0]
        cdef const double* staying = &self.staying[0]
        cdef const double* shares = &self.shares[at]
        cdef const int* sources = &self.sources[at]
        cdef const int* states
        cdef Py_ssize_t s, _k
        cdef double a, b, c, d
        for s in range(tile // LANES, min((tile + TILE) // LANES, self.lengths.shape[0])):
            states = &self.states[LANES * s]
            a, b = staying[states[0]] * x[states[0]], staying[states[1]] * x[states[1]]
            c, d = staying[states[2]] * x[states[2]], staying[states[3]] * x[states[3]]
            for _k in range(self.lengths[s]):
                a += shares[0] * x[sources[0]]
                b += shares[1] * x[sources[1]]
                c += shares[2] * x[sources[2]]
                d += shares[3] * x[sources[3]]
                shares += LANES
                sources += LANES
            y[states[0]], y[states[1]], y[states[2]], y[states[3]] = a, b, c, d
        return shares - &self.shares[0]

    cdef int sort(self, const int[::1] starts) except -1:
        """A counting sort of each tile."""
        cdef int[::1] places = np.empty(LONG + 2, np.intc)
        cdef Py_ssize_t i, length, tile = 0
        self.states = np.full((self.n + LANES - 1) // LANES * LANES, self.n, np.intc)
        while tile < self.n:
            places[:] = 0
            for i in range(tile, min(tile + TILE, self.n)):
                places[min(starts[i + 1] - starts[i], LONG) + 1] += 1
            for length in range(LONG):
                places[length + 1] += places[length]
            for i in range(tile, min(tile + TILE, self.n)):
                length = min(starts[i + 1] - starts[i], LONG)
                self.states[tile + places[length]] = i
                places[length] += 1
            tile += TILE
        return 0
