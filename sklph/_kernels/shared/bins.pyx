"""Loops over bins of equal relative width, found from the bits of a float with no logarithm.

A bin is the positive doubles that share an exponent and their first `bits` bits of mantissa, so
an octave has 2**bits bins. A number's place runs from -1 to 1 across its bin.
"""

from libc.math cimport NAN

import numpy as np


def bin_edges(double smallest, double greatest, int bits):
    """The edges of the bins from that of `smallest` to that of `greatest`."""
    numbers = np.arange(bin_of(smallest, bits), bin_of(greatest, bits) + 2, dtype=np.uint64)
    return (numbers << np.uint64(52 - bits)).view(np.float64)


def bin_moments(const double[:] x, const double[:] weights, const double[::1] edges, int bits):
    """Moments 0 to 7 of the places in each bin. `weights` may be None; `edges` must cover x."""
    cdef double[:, ::1] moments = np.zeros((len(edges) - 1, 8))
    cdef Py_ssize_t k, first = bin_of(edges[0], bits)
    cdef bint weighted = weights is not None
    cdef double* row
    with nogil:
        for k in range(x.shape[0]):
            row = &moments[bin_of(x[k], bits) - first, 0]
            add_moments(x[k], weights[k] if weighted else 1, bits, row)
    return moments.base


def bin_polynomials(
    const double[::1] x,
    const double[:, ::1] coefficients,
    double first_edge,
    int bits,
    double[::1] out,  # OUT
):
    """Evaluate each x's bin's polynomial, of even length, at its place. NaN outside the bins."""
    cdef Py_ssize_t k, u, index, first = bin_of(first_edge, bits)
    cdef double place, square, even, odd
    with nogil:
        for k in range(x.shape[0]):
            index = bin_of(x[k], bits) - first
            if not 0 <= index < coefficients.shape[0]:
                out[k] = NAN
                continue
            place = place_of(x[k], bits)
            square, even, odd = place * place, 0, 0
            for u in range(coefficients.shape[1] - 2, -1, -2):
                even = even * square + coefficients[index, u]
                odd = odd * square + coefficients[index, u + 1]
            out[k] = even + place * odd
