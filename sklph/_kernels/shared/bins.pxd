from libc.stdint cimport uint64_t

from .vector cimport from_bits, to_bits


cdef inline Py_ssize_t bin_of(double x, int bits) noexcept nogil:
    return to_bits(x) >> (52 - bits)


cdef inline double place_of(double x, int bits) noexcept nogil:
    cdef uint64_t mantissa = (to_bits(x) << (12 + bits)) >> 12
    return from_bits(mantissa | to_bits(2.0)) - 3


cdef inline void add_moments(double x, double weight, int bits, double* moments) noexcept nogil:
    cdef double place = place_of(x, bits), square = place * place
    cdef double even = weight, odd = weight * place
    cdef int u
    for u in range(0, 8, 2):
        moments[u] += even
        moments[u + 1] += odd
        even *= square
        odd *= square
