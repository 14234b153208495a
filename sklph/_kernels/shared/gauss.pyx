"""Gauss rules of up to four points from moments: Chebyshev's algorithm, then Golub and Welsch's."""

from libc.math cimport copysign, fabs, sqrt

import numpy as np


cdef enum:
    NODES = 4

# A bin whose next orthogonal polynomial has a smaller squared norm holds fewer distinct times
# than NODES, as far as rounding lets its moments tell.
cdef double DEGENERATE = 1e-10


cdef struct Rule:
    int size
    double matrix[NODES][NODES]  # Jacobi's; in the end its diagonal holds the places
    double first[NODES]  # the first entry of each eigenvector


def rule_of_moments(const double[::1] edges, const double[:, ::1] moments):
    """Ascending nodes and their weights, from what `bin_moments` has summed between the edges."""
    cdef double[:, ::1] result = np.empty((2, NODES * moments.shape[0]))
    cdef Py_ssize_t b, k, at, start, count = 0
    cdef double node
    cdef Rule rule
    with nogil:
        for b in range(moments.shape[0]):
            if not moments[b, 0] > 0:
                continue
            recur(&moments[b, 0], &rule)
            diagonalise(&rule)
            start = count
            for k in range(rule.size):
                if rule.matrix[k][k] < 2 and rule.first[k] != 0:
                    node = (min(max(rule.matrix[k][k], -1), 1) + 1) / 2
                    node = edges[b] + (edges[b + 1] - edges[b]) * node
                    at = count
                    while at > start and result[0, at - 1] > node:
                        result[0, at], result[1, at] = result[0, at - 1], result[1, at - 1]
                        at -= 1
                    result[0, at], result[1, at] = node, moments[b, 0] * rule.first[k] ** 2
                    count += 1
    return result.base[0, :count].copy(), result.base[1, :count].copy()


cdef void recur(const double* moments, Rule* rule) noexcept nogil:
    # current[j] is the integral of x**j times the monic orthogonal polynomial of degree k.
    cdef double before[2 * NODES]
    cdef double current[2 * NODES]
    cdef double centre, ratio, norm_before = 1
    cdef int j, k
    rule.size = 0
    for j in range(2 * NODES):
        before[j], current[j] = 0, moments[j] / moments[0]
    for k in range(NODES):
        if not current[k] > DEGENERATE:
            return
        centre = current[k + 1] / current[k] - before[k] / norm_before
        ratio, norm_before = current[k] / norm_before, current[k]
        rule.size, rule.matrix[k][k], rule.first[k] = k + 1, centre, k == 0
        for j in range(k):
            rule.matrix[k][j] = rule.matrix[j][k] = sqrt(ratio) if j == k - 1 else 0
        for j in range(2 * NODES - 1):
            before[j], current[j] = (
                current[j], current[j + 1] - centre * current[j] - ratio * before[j]
            )


cdef void diagonalise(Rule* rule) noexcept nogil:
    """By Jacobi's rotations, which take four or five rounds."""
    cdef int p, q
    cdef bint is_done = False
    while not is_done:
        is_done = True
        for q in range(1, rule.size):
            for p in range(q):
                if fabs(rule.matrix[p][q]) > 1e-18:
                    rotate(rule, p, q)
                    is_done = False


cdef inline void rotate(Rule* rule, int p, int q) noexcept nogil:
    cdef double link = rule.matrix[p][q], gap = (rule.matrix[q][q] - rule.matrix[p][p]) / 2
    cdef double tangent = link / (gap + copysign(sqrt(gap * gap + link * link), gap))
    cdef double c = 1 / sqrt(1 + tangent * tangent), s = tangent * c, a, b
    cdef int k
    rule.matrix[p][p] -= tangent * link
    rule.matrix[q][q] += tangent * link
    rule.matrix[p][q] = rule.matrix[q][p] = 0
    for k in range(rule.size):
        if k != p and k != q:
            a, b = rule.matrix[k][p], rule.matrix[k][q]
            rule.matrix[k][p] = rule.matrix[p][k] = c * a - s * b
            rule.matrix[k][q] = rule.matrix[q][k] = s * a + c * b
    a, b = rule.first[p], rule.first[q]
    rule.first[p], rule.first[q] = c * a - s * b, s * a + c * b
