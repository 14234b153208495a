cdef struct Band:
    Py_ssize_t n, width, stride
    double* entries


cdef void eliminate(const Band* a, double* exits, Py_ssize_t first, Py_ssize_t last) noexcept nogil
cdef void solve_left(const Band* a, double* row) noexcept nogil
cdef void solve_right(const Band* a, double* column) noexcept nogil
