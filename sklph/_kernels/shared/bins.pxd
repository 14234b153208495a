from libc.stdint cimport uint64_t

from .vector cimport from_bits, to_bits


cdef inline Py_ssize_t bin_of(double x, int bits) noexcept nogil:
    return to_bits(x) >> (52 - bits)


cdef inline double place_of(double x, int bits) noexcept nogil:
    cdef uint64_t mantissa = (to_bits(x) << (12 + bits)) >> 12
    return from_bits(mantissa | to_bits(2.0)) - 3
