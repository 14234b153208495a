cdef struct Band:
    Py_ssize_t n, width, stride
    double* entries


cdef int eliminate(const Band* a, double* exits) except -1 nogil
cdef void solve_left(const Band* a, double* row) noexcept nogil
cdef void solve_right(const Band* a, double* column) noexcept nogil
