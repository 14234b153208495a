"""Maximises a model's likelihood: a few EM steps, then L-BFGS. No step lowers the likelihood.

The E-step's statistics are the gradient. L-BFGS works on the square roots of the probabilities,
where 0 is an ordinary point that can be reached and left, and on the logarithms of the rates.
Its initial Hessian is the complete-data information, which makes its first step EM's.
"""

cimport cython
from cpython.time cimport time
from libc.math cimport INFINITY, copysign, exp, fabs, isfinite, log, sqrt

import numpy as np

from ..shared.buffer cimport Buffer
from .model cimport Model
from .sample cimport Sample
from ..shared.vector cimport axpy, copy, dot, flush_subnormals, restore_subnormals, scale, total


cdef enum:
    MEMORY = 40  # correction pairs; these likelihoods have many flat directions, so more is better
    WINDOW = 10  # convergence is judged on the mean gain of this many iterations
    EM_STEPS = 3  # EM takes safe, long strides from a poor start, and then slows down

cdef double LONGEST_STEP = 2  # in any one coordinate
cdef double UNTIDY = 2  # tidying costs the correction pairs, but disorder slows the E-step
cdef double POLL_SECONDS = 0.05


cdef struct Point:
    double value
    double* parameters
    double* statistics
    double* position  # in the optimiser's coordinates, as are the next two
    double* gradient
    double* metric  # the inverse of the complete-data information, which is diagonal


@cython.final
cdef class Ascent:
    """An optimiser for one model and sample, whose weights should sum to about 1.

    Rates are kept within `rate_bounds`. `poll` is called every so often, and may raise.
    """

    cdef Model model
    cdef Sample sample
    cdef object poll
    cdef double next_poll, slowest, fastest
    cdef int size, n_pairs
    cdef Point here, trial
    cdef double* direction
    cdef double* steps
    cdef double* changes
    cdef double curvatures[MEMORY]
    cdef Buffer storage

    def __init__(self, Model model, Sample sample, rate_bounds, poll):
        self.model, self.sample, self.poll = model, sample, poll
        self.slowest, self.fastest = rate_bounds
        self.size = model.n_probabilities + model.n_rates
        self.storage = Buffer()
        cdef Py_ssize_t size = self.size
        cdef double* memory = self.storage.zeros((15 + 2 * MEMORY) * size)
        self.here, self.trial = lay_out(memory, size), lay_out(memory + 7 * size, size)
        self.direction = memory + 14 * size
        self.steps = self.direction + size
        self.changes = self.steps + MEMORY * size

    def climb(self, double[:, ::1] starts, int max_iter, double tol, bint accelerate=True):
        """Improve each row of `starts` in place.

        Returns the rows' log-likelihoods, and for the last row its log-likelihood after each
        iteration and whether it converged. A row whose likelihood underflows gets -inf.
        """
        cdef double[::1] values = np.empty(len(starts))
        cdef Buffer history = Buffer()
        cdef Py_ssize_t row, width = starts.shape[1]
        cdef int n_iter = 0
        cdef bint converged = False
        self.next_poll = time() + POLL_SECONDS
        cdef unsigned saved = flush_subnormals()
        try:
            with nogil:
                for row in range(starts.shape[0]):
                    copy(width, &starts[row, 0], self.here.parameters)
                    copy(width, &starts[row, 0], self.trial.parameters)
                    converged = self.run(max_iter, tol, accelerate, history, &n_iter)
                    self.model.tidy(self.here.parameters, 1)
                    copy(width, self.here.parameters, &starts[row, 0])
                    values[row] = self.here.value
        finally:
            restore_subnormals(saved)
        return values.base, np.array([history.data[row + 1] for row in range(n_iter)]), converged

    cdef int run(
        self, int max_iter, double tol, bint accelerate, Buffer history, int* n_iter
    ) except -1 nogil:
        """Climb from `here`; return whether it converged."""
        cdef int i, patience = WINDOW if accelerate else 1
        cdef bint moved, stalled
        cdef double last_stall = -INFINITY
        # With entry times the statistics are differences: a gradient, but no M-step.
        cdef bint has_m_step = self.sample.truncated_weight == 0
        cdef int em_until = 0 if not has_m_step else EM_STEPS if accelerate else max_iter
        cdef int since = 0
        n_iter[0] = self.n_pairs = 0
        self.model.tidy(self.here.parameters, 1)
        if not self.evaluate(&self.here):
            return False
        history.reserve(1)[0] = self.here.value
        for i in range(1, max_iter + 1):
            if i <= em_until:
                moved = self.em_step() or accelerate
            else:
                moved = self.newton_step()
                if not moved and self.n_pairs:
                    self.n_pairs = 0
                    moved = self.newton_step()
            stalled = not moved or (
                i >= since + patience
                and self.here.value - history.data[i - patience] < patience * tol
            )
            if stalled and has_m_step and accelerate:
                self.em_step()  # An M-step makes the fit's mean that of the data.
            history.reserve(i + 1)[i] = self.here.value
            n_iter[0] = i
            if stalled:
                # The normal form may open new directions: go on until a fresh start is no gain.
                if not accelerate or self.here.value - last_stall < patience * tol:
                    return True
                last_stall, since, self.n_pairs = self.here.value, i, 0
            elif self.model.tidy(self.here.parameters, UNTIDY):
                self.n_pairs = 0
                self.evaluate(&self.here)
        return False

    cdef int evaluate(self, Point* point) except -1 nogil:
        """Complete a point from its parameters; return whether all came out finite."""
        cdef int g, i, first, last, n_rates = self.model.n_rates
        cdef double count, root, least = 1e-9 + self.sample.truncated_weight
        cdef const double* parameters = point.parameters
        cdef const double* statistics = point.statistics
        if time() > self.next_poll:
            with gil:
                self.poll()
            self.next_poll = time() + POLL_SECONDS
        self.model.expect(&self.sample.rows, parameters, point.statistics, &point.value)
        if not isfinite(point.value + total(self.size + n_rates, statistics)):
            point.value = -INFINITY
            return False
        for g in range(self.model.groups.shape[0] - 1):
            first, last = self.model.groups[g], self.model.groups[g + 1]
            count = total(last - first, statistics + first)
            for i in range(first, last):
                # A root keeps the sign that the last step gave it, or the pairs would be wrong.
                root = copysign(sqrt(parameters[i]), point.position[i])
                point.position[i] = root
                point.gradient[i] = 2 * (statistics[i] / root - count * root) if root else 0
                point.metric[i] = 1 / (4 * (fabs(count) + least))
        for i in range(self.size - n_rates, self.size):
            point.position[i] = log(parameters[i])
            point.gradient[i] = statistics[i] - parameters[i] * statistics[i + n_rates]
            point.metric[i] = 1 / (fabs(statistics[i]) + least)
        return True

    cdef int em_step(self) except -1 nogil:
        cdef int i
        cdef double* parameters = self.trial.parameters
        copy(self.size, self.here.parameters, parameters)
        self.model.maximise(self.here.statistics, parameters)
        for i in range(self.model.n_probabilities, self.size):
            parameters[i] = min(max(parameters[i], self.slowest), self.fastest)
        self.model.tidy(parameters, 1)
        if not self.evaluate(&self.trial) or self.trial.value <= self.here.value:
            return False
        self.here, self.trial = self.trial, self.here
        return True

    cdef int newton_step(self) except -1 nogil:
        """One L-BFGS step with a backtracking line search; return whether it gained."""
        cdef int i, _attempt
        cdef double slope, gain, length = 1
        self.find_direction()
        slope = dot(self.size, self.direction, self.here.gradient)
        if not slope > 1e-16:
            return False
        for _attempt in range(20):
            self.move(length)
            self.evaluate(&self.trial)
            gain = self.trial.value - self.here.value
            if gain > 1e-4 * length * slope:
                break
            # The top of the parabola through what is known, within safe limits.
            length *= max(0.1, min(0.5, length * slope / (2 * (length * slope - gain))))
            if length * slope < 1e-16:
                return False
        else:
            return False

        cdef int slot = self.n_pairs % MEMORY
        cdef double* step = self.direction
        cdef double* change = self.here.gradient
        for i in range(self.size):
            change[i] -= self.trial.gradient[i]
        scale(self.size, length, step)
        cdef double curvature = dot(self.size, step, change)
        if curvature > 1e-10 * length * slope:
            copy(self.size, step, self.steps + slot * self.size)
            copy(self.size, change, self.changes + slot * self.size)
            self.curvatures[slot] = curvature
            self.n_pairs += 1
        self.here, self.trial = self.trial, self.here
        return True

    cdef void find_direction(self) noexcept nogil:
        """The two-loop recursion."""
        cdef Py_ssize_t i, k, slot, n = self.size, oldest = max(self.n_pairs - MEMORY, 0)
        cdef double shares[MEMORY]
        cdef double* direction = self.direction
        cdef double gain = 1, norm = 0
        copy(n, self.here.gradient, direction)
        for k in range(self.n_pairs - 1, oldest - 1, -1):
            slot = k % MEMORY
            shares[slot] = dot(n, self.steps + slot * n, direction) / self.curvatures[slot]
            axpy(n, -shares[slot], self.changes + slot * n, direction)
        if self.n_pairs:
            slot = (self.n_pairs - 1) % MEMORY
            for i in range(n):
                norm += self.here.metric[i] * self.changes[slot * n + i] ** 2
            gain = self.curvatures[slot] / norm
        for i in range(n):
            direction[i] *= gain * self.here.metric[i]
        for k in range(oldest, self.n_pairs):
            slot = k % MEMORY
            shares[slot] -= dot(n, self.changes + slot * n, direction) / self.curvatures[slot]
            axpy(n, shares[slot], self.steps + slot * n, direction)
        for i in range(n):
            direction[i] = min(max(direction[i], -LONGEST_STEP), LONGEST_STEP)

    cdef void move(self, double length) noexcept nogil:
        """Set the trial's parameters `length` along the direction."""
        cdef int g, i, first, last
        cdef double* parameters = self.trial.parameters
        cdef double* position = self.trial.position
        for i in range(self.size):
            position[i] = self.here.position[i] + length * self.direction[i]
        for g in range(self.model.groups.shape[0] - 1):
            first, last = self.model.groups[g], self.model.groups[g + 1]
            for i in range(first, last):
                parameters[i] = position[i] * position[i]
            scale(last - first, 1 / total(last - first, parameters + first), parameters + first)
        for i in range(self.model.n_probabilities, self.size):
            parameters[i] = min(max(exp(position[i]), self.slowest), self.fastest)


cdef Point lay_out(double* memory, Py_ssize_t size) noexcept:
    return Point(
        0, memory, memory + 2 * size, memory + 4 * size, memory + 5 * size, memory + 6 * size
    )
