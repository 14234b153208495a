cdef void eliminate(int n, double* matrix, double* exits) noexcept nogil
cdef void solve_left(int n, const double* factors, double* row) noexcept nogil
cdef void solve_right(int n, const double* factors, double* column) noexcept nogil
