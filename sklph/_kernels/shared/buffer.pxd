cimport cython


@cython.final
cdef class Buffer:
    cdef void* block
    cdef double* data
    cdef Py_ssize_t capacity
    cdef double* reserve(self, Py_ssize_t size) except NULL nogil
    cdef double* zeros(self, Py_ssize_t size) except NULL nogil
