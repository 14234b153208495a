"""Counts pairs of rows by their ranks, with a Fenwick tree."""

import numpy as np


def count_pairs(
    const Py_ssize_t[::1] ranks, const double[::1] added, const double[::1] asking, Py_ssize_t size
):
    """Each item in turn asks with one weight, and is then added with another. Returns the weights
    of the pairs in which the earlier item has the lower rank, the same, and the higher.
    """
    cdef double[::1] tree = np.zeros(size + 1), at = np.zeros(size)
    cdef double below, total = 0, lower = 0, same = 0, higher = 0
    cdef Py_ssize_t k, node
    with nogil:
        for k in range(ranks.shape[0]):
            if asking[k] != 0:
                below, node = 0, ranks[k]
                while node > 0:
                    below += tree[node]
                    node -= node & -node
                lower += asking[k] * below
                same += asking[k] * at[ranks[k]]
                higher += asking[k] * (total - below - at[ranks[k]])
            total += added[k]
            at[ranks[k]] += added[k]
            node = ranks[k] + 1
            while node <= size:
                tree[node] += added[k]
                node += node & -node
    return lower, same, higher
