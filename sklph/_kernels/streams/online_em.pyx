"""Online EM (Cappé and Moulines, 2009): one E-step and one M-step for each row of a stream.

The running statistics are averaged, and the M-step works on that average. So there is only one
model, and the E-step that learns a row also scores it.
"""

from libc.math cimport INFINITY, expm1, isfinite, log, log1p, pow

import numpy as np

from ..shared.buffer cimport Buffer
from ..fitting.model cimport Model
from ..fitting.sample cimport Intervals, Points, Rows
from ..shared.vector cimport (
    copy,
    flush_subnormals,
    from_bits,
    restore_subnormals,
    to_bits,
    total,
)

# The step size is FIRST_STEP / m * (k / m)**-DECAY at row k, after a batch fit of m rows.
cdef double FIRST_STEP = 10, DECAY = 0.6
# A row beyond this multiple of the second longest so far is learnt as ending there. No single
# outlier can move that limit, and even a heavy tail meets it only O(log k) times in k rows.
cdef double OUTLIER_FACTOR = 4
OUTLIER_LIMIT = OUTLIER_FACTOR

cdef enum:
    SNAPSHOT_ROWS = 32
SNAPSHOT_EVERY = SNAPSHOT_ROWS


cdef struct OneRow:
    Rows rows
    double lower, upper, log_lower, one
    double tail_times[3]
    double tail_weights[3]
    Py_ssize_t first, last


cdef void link(OneRow* row) noexcept nogil:
    row.one, row.first, row.last = 1, 0, 1
    row.rows.exact, row.rows.log_exact = Points(0, &row.lower, &row.one), &row.log_lower
    row.rows.tails = Points(0, &row.tail_times[0], &row.tail_weights[0])
    row.rows.intervals = Intervals(
        0, &row.lower, &row.upper, &row.one, &row.first, &row.last, 0, &row.lower, &row.upper
    )


cdef inline void load(OneRow* row, double lower, double upper, double entry) noexcept nogil:
    cdef int n = 0
    row.lower, row.upper, row.log_lower = lower, upper, log(lower)
    row.rows.exact.size = lower == upper
    row.rows.intervals.size = row.rows.intervals.n_segments = lower < upper < INFINITY
    if entry > 0:
        # Subtracting the entry's statistics leaves only a gradient. Adding those of a row that
        # is censored at 0, whose gradient is 0, makes them counts and times again.
        row.tail_times[0], row.tail_weights[0] = 0, 1
        row.tail_times[1], row.tail_weights[1] = entry, -1
        n = 2
    if upper == INFINITY:
        row.tail_times[n], row.tail_weights[n] = lower, 1
        n += 1
    row.rows.tails.size = n


def learn(
    Model model,
    const double[:, ::1] rows,  # lower, upper, entry, weight
    Py_ssize_t position,  # of the first row in the stream
    double batch_weight,
    double least_step,  # 0, or the constant step that forgetting tends to
    double[::1] running,  # IN and OUT, as are the next three: the running statistics
    double[::1] state,  # the parameters, the averaged statistics, and the weight seen
    double[::1] longest,  # the two longest distinct durations
    double[:, ::1] snapshots,  # a ring of `state`, as it was before every 32nd row
):
    """Learn the rows in order. Returns each one's log-likelihood before it was learnt."""
    cdef Py_ssize_t k, i, size = len(running)
    cdef double[::1] scores = np.empty(len(rows))
    cdef Buffer scratch = Buffer()
    cdef double* fresh = scratch.zeros(size)
    cdef double* statistics = &running[0]
    cdef double* seen = &state[len(state) - 1]
    cdef double* means = seen - size
    cdef double lower, entry, weight, value, limit, share, fading, rounded, known = -1, step = 0
    cdef OneRow row
    link(&row)
    cdef unsigned saved = flush_subnormals()
    try:
        with nogil:
            for k in range(rows.shape[0]):
                if (position + k) % SNAPSHOT_ROWS == 0:
                    i = (position + k) // SNAPSHOT_ROWS % snapshots.shape[0]
                    copy(state.shape[0], &state[0], &snapshots[i, 0])
                lower, entry, weight = rows[k, 0], rows[k, 2], rows[k, 3]
                load(&row, lower, rows[k, 1], entry)
                model.expect(&row.rows, &state[0], fresh, &value)
                scores[k] = value
                if weight == 0:
                    continue

                limit = OUTLIER_FACTOR * longest[1]
                if lower > longest[0]:
                    longest[0], longest[1] = lower, longest[0]
                elif longest[0] > lower > longest[1]:
                    longest[1] = lower
                if lower > limit:
                    load(&row, limit, limit, min(entry, longest[1]))
                    model.expect(&row.rows, &state[0], fresh, &value)
                # Only a row that the model all but rules out can overflow the statistics.
                if not (value > -300 or isfinite(value + total(size, fresh))):
                    continue

                seen[0] += weight
                # The step changes slowly and pow is slow, so it goes by the weight to 7 bits.
                rounded = from_bits(to_bits(seen[0]) >> 45 << 45)
                if rounded != known:
                    known = rounded
                    step = FIRST_STEP / batch_weight * pow(rounded / batch_weight, -DECAY)
                    step = min(max(least_step, 1 / rounded) if least_step else step, 0.2)
                share = step if weight == 1 else min(-expm1(weight * log1p(-step)), 0.9)
                # The average gives row k a weight proportional to k**2, so the start fades.
                fading = 1 if least_step else 3 * weight / (seen[0] + 2 * weight)
                if entry > 0:  # The row's statistics may be negative, but the running ones not.
                    for i in range(size):
                        fresh[i] = max(fresh[i], (share - 1) / (2 * share) * statistics[i])
                for i in range(size):
                    statistics[i] += share * (fresh[i] - statistics[i])
                    means[i] += fading * (statistics[i] - means[i])
                model.maximise(means, &state[0])
    finally:
        restore_subnormals(saved)
    return scores.base


def add_spans(double elapsed, const double[:, ::1] rows):
    """Add the time that each row took: for an interval its middle, if censored the time watched.

    The sum runs in order, so that its rounding does not depend on how the stream is cut.
    """
    cdef Py_ssize_t k
    cdef double lower, upper
    for k in range(rows.shape[0]):
        lower, upper = rows[k, 0], rows[k, 1]
        elapsed += rows[k, 3] * ((lower + upper) / 2 if upper < INFINITY else lower)
    return elapsed
