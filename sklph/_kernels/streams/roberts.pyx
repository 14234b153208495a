"""Shiryaev-Roberts statistics for a bank of alternatives, on rows sorted into quantile cells."""


cdef extern from "roberts.h" nogil:
    const int CELLS, FIXED, GROUPS

    ctypedef struct Test:
        const double* edges
        const double* masses
        double threshold, retained
        double* sums
        double* groups
        double* evidence

    void scan_rows(const Test* test, Py_ssize_t n, const double* rows, double at, Py_ssize_t* alarm)


N_CELLS, N_FIXED, N_GROUPS = CELLS, FIXED, GROUPS


def scan(
    const double[:, ::1] rows,  # lower, upper, entry, weight
    Py_ssize_t position,  # of the first row in the stream
    const double[::1] edges,
    const double[:, ::1] masses,  # below each cell: under each fixed alternative, then the model
    double threshold,
    double retained,  # of the calibration, from row to row
    double[::1] sums,  # IN and OUT, as are the next two: of each fixed ratio, then of 1
    double[:, ::1] groups,  # each group's count, and its recent frequency
    double[:, ::1] evidence,  # for each alternative: Roberts's sum, CUSUM, and the latter's start
):
    """Take in rows up to the first at which the evidence passes the threshold.

    Returns that row's index, or -1.
    """
    cdef Py_ssize_t alarm
    cdef Test test = Test(
        &edges[0], &masses[0, 0], threshold, retained, &sums[0], &groups[0, 0], &evidence[0, 0]
    )
    with nogil:
        scan_rows(&test, rows.shape[0], &rows[0, 0], position, &alarm)
    return alarm
