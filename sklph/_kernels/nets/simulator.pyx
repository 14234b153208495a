"""Discrete-event simulation of a Petri net, on a marking graph that grows as it is walked."""

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint8_t, uint16_t

import numpy as np

from ..shared.pace cimport Pace, spend


cdef enum:
    PRD, PRS, PRI

cdef enum:
    EXPONENTIAL, UNIFORM, FIRST_CLOCK  # the streams of random numbers

cdef enum:
    POOL = 4096
    MOST_IMMEDIATE = 10_000_000  # firings in a row, before the net is taken to be stuck in a loop

POLICIES = ("prd", "prs", "pri")


@cython.final
cdef class Simulator:
    """`graph` has the arrays that `fetch` reads, `grow(marking)` and `refuse_loop(marking)`.

    `draw(stream, size)` gives exponential numbers, uniform ones, or a clock's delays. `clocks`
    lists the clocks' transitions, and `policies` their indices into POLICIES.
    """

    cdef object graph, draw
    cdef const int64_t[::1] clocks, policies
    cdef const int64_t[:, ::1] spans  # each marking's first arc and last; -1 until it is expanded
    cdef const uint8_t[::1] vanishing
    cdef const uint8_t[:, ::1] running
    cdef const int[::1] targets
    cdef const uint16_t[::1] transitions
    cdef const double[::1] cumulative  # the rates or weights of a marking's arcs; 0 for a clock
    cdef double[:, ::1] pools, occupancy, firings
    cdef int[::1] used
    cdef double[::1] remaining, sampled  # for each clock; -1 while it has no delay
    cdef int marking
    cdef Pace pace

    def __init__(self, graph, draw, clocks, policies, int n_transitions):
        self.graph, self.draw, self.clocks, self.policies = graph, draw, clocks, policies
        self.pools = np.empty((FIRST_CLOCK + len(clocks), POOL))
        self.used = np.full(FIRST_CLOCK + len(clocks), POOL, dtype=np.intc)
        self.remaining, self.sampled = np.empty((2, len(clocks)))
        self.firings = np.zeros((1, n_transitions))

    def run(self, const double[::1] times, Py_ssize_t n_runs, bint integrate, int64_t max_events):
        """Simulate up to the last of the ascending times, or for `max_events` events.

        Returns, summed over the runs: for each marking and time, whether the net was there or,
        with `integrate`, how long it was there since the time before; for each time and transition,
        the firings since the time before; and the time of the last event.
        """
        cdef Py_ssize_t _run
        cdef double ends = 0
        self.firings = np.zeros((len(times), self.firings.shape[1]))
        self.occupancy = np.zeros((0, len(times)))
        self.fetch()
        for _run in range(n_runs):
            spend(&self.pace, 2 * times.shape[0])
            ends += self.one_run(times, integrate, max_events)
        return self.occupancy.base, self.firings.base, ends

    cdef double one_run(self, const double[::1] times, bint integrate, int64_t left) except -1:
        cdef Py_ssize_t c, k = 0, arc, first, last, due
        cdef double now = 0, wait, since, total
        self.remaining[:] = -1
        self.enter(0, 0)
        while left:
            first, last = self.spans[self.marking, 0], self.spans[self.marking, 1]
            total = self.cumulative[last - 1] if last > first else 0
            wait = self.random(EXPONENTIAL) / total if total > 0 else INFINITY
            due = -1
            for c in range(self.clocks.shape[0]):
                if self.running[self.marking, c]:
                    if self.remaining[c] < 0:
                        self.remaining[c] = self.sampled[c] = self.random(FIRST_CLOCK + c)
                    if self.remaining[c] < wait:
                        wait, due = self.remaining[c], c

            since = now
            while now + wait > times[k]:
                self.occupancy[self.marking, k] += times[k] - since if integrate else 1
                since = times[k]
                k += 1
                if k == times.shape[0]:
                    return now
            now += wait
            if integrate:
                self.occupancy[self.marking, k] += now - since
            for c in range(self.clocks.shape[0]):
                self.remaining[c] -= wait * self.running[self.marking, c]

            if due < 0:
                arc = self.choose()
            else:
                arc = first
                while self.transitions[arc] != self.clocks[due]:
                    arc += 1
                self.remaining[due] = -1
            self.firings[k, self.transitions[arc]] += 1
            self.enter(self.targets[arc], k)
            left -= 1
        return now

    cdef int enter(self, int marking, Py_ssize_t k) except -1:
        """Go to a marking, and on through vanishing ones. Each may reset clocks."""
        cdef Py_ssize_t c, arc, _count
        for _count in range(MOST_IMMEDIATE):
            self.marking = marking
            spend(&self.pace, 20 + 5 * self.clocks.shape[0])
            if self.spans[marking, 0] < 0:
                self.graph.grow(marking)
                self.fetch()
            for c in range(self.clocks.shape[0]):
                if self.remaining[c] >= 0 and not self.running[marking, c]:
                    if self.policies[c] != PRS:
                        self.remaining[c] = self.sampled[c] if self.policies[c] == PRI else -1
            if not self.vanishing[marking]:
                return 0
            arc = self.choose()
            self.firings[k, self.transitions[arc]] += 1
            marking = self.targets[arc]
        self.graph.refuse_loop(marking)

    cdef inline Py_ssize_t choose(self) except -1:
        """One of the marking's arcs, by rate or weight."""
        cdef Py_ssize_t arc = self.spans[self.marking, 0], last = self.spans[self.marking, 1] - 1
        cdef double spot = (1 - self.random(UNIFORM)) * self.cumulative[last]
        while self.cumulative[arc] < spot:
            arc += 1
        return arc

    cdef inline double random(self, Py_ssize_t stream) except -1:
        if self.used[stream] == POOL:
            self.pools.base[stream], self.used[stream] = self.draw(stream, POOL), 0
        self.used[stream] += 1
        return self.pools[stream, self.used[stream] - 1]

    cdef int fetch(self) except -1:
        graph = self.graph
        self.spans, self.targets, self.transitions = graph.spans, graph.targets, graph.transitions
        self.vanishing, self.running = graph.vanishing.view(np.uint8), graph.running.view(np.uint8)
        self.cumulative = graph.cumulative
        missing = self.spans.shape[0] - self.occupancy.shape[0]
        if missing:
            self.occupancy = np.pad(self.occupancy.base, ((0, missing), (0, 0)))
        return 0
