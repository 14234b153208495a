cimport cython
from libc.stdint cimport int64_t, uint64_t


@cython.final
cdef class Markings:
    cdef readonly Py_ssize_t size
    cdef int n_places
    cdef int[::1] widths, words, shifts  # where each place's bits are
    cdef uint64_t[:, ::1] keys
    cdef int[::1] table  # open addressing, at most half full

    cdef int make_room(self, Py_ssize_t count, int place) except -1
    cdef int repack(self, tokens, Py_ssize_t capacity) except -1
    cdef int number_of(self, const uint64_t* key) noexcept nogil
    cdef Py_ssize_t slot_of(self, const uint64_t* key) noexcept nogil

    cdef inline int64_t get(self, const uint64_t* key, Py_ssize_t place) noexcept nogil:
        return key[self.words[place]] >> self.shifts[place] & ((1ULL << self.widths[place]) - 1)
