"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman).

A pivot is the sum of the rates that leave its state, never a difference, so every entry of a
solution keeps its relative accuracy, however stiff the chain.
"""

import numpy as np

from .vector cimport axpy, dot, scale, total


cdef void eliminate(int n, double* matrix, double* exits) noexcept nogil:
    """Overwrite the rates in `matrix` (diagonal ignored) with the factors -T = (I - L)(D - U)."""
    cdef Py_ssize_t i, k
    cdef double* pivot_row
    cdef double* row
    for k in range(n):
        pivot_row = matrix + k * n
        pivot_row[k] = exits[k] + total(n - k - 1, pivot_row + k + 1)
        for i in range(k + 1, n):
            row = matrix + i * n
            if row[k] != 0:
                row[k] /= pivot_row[k]
                axpy(n - k - 1, row[k], pivot_row + k + 1, row + k + 1)
                exits[i] += row[k] * exits[k]


cdef void solve_left(int n, const double* factors, double* row) noexcept nogil:
    """row <- row (-T)^-1"""
    cdef Py_ssize_t k
    for k in range(n):
        row[k] /= factors[k * n + k]
        axpy(n - k - 1, row[k], factors + k * n + k + 1, row + k + 1)
    for k in range(n - 1, 0, -1):
        axpy(k, row[k], factors + k * n, row)


cdef void solve_right(int n, const double* factors, double* column) noexcept nogil:
    """column <- (-T)^-1 column"""
    cdef Py_ssize_t k
    for k in range(n):
        column[k] += dot(k, factors + k * n, column)
    for k in range(n - 1, -1, -1):
        column[k] += dot(n - k - 1, factors + k * n + k + 1, column + k + 1)
        column[k] /= factors[k * n + k]


cdef class Factors:
    """The factors of -T, from the rates between states and the rates that leave them all."""

    cdef double[:, ::1] factors
    cdef int n

    def __init__(self, rates, exit_rates):
        cdef double[::1] exits = np.array(exit_rates, dtype=float)
        self.factors = np.array(rates, dtype=float, order="C")
        self.n = len(exits)
        with nogil:
            eliminate(self.n, &self.factors[0, 0], &exits[0])

    def left(self, row):
        """row (-T)^-1: the time spent in each state, given the flow into each."""
        cdef double[::1] result = np.array(row, dtype=float)
        solve_left(self.n, &self.factors[0, 0], &result[0])
        return result.base

    def right(self, column):
        """(-T)^-1 column: the reward gathered from each state, given the reward rates."""
        cdef double[::1] result = np.array(column, dtype=float)
        solve_right(self.n, &self.factors[0, 0], &result[0])
        return result.base

    def stationary(self):
        """The stationary vector, if the chain is irreducible and has no exits."""
        cdef double[::1] result = np.zeros(self.n)
        cdef int k
        result[self.n - 1] = 1
        for k in range(self.n - 1, 0, -1):
            if result[k] > 1e20:  # The last state may be too improbable to serve as the unit.
                scale(self.n, 1 / result[k], &result[0])
            axpy(k, result[k], &self.factors[k, 0], &result[0])
        return result.base / result.base.sum()
