"""The phases of a transition's identical servers, counted rather than told apart.

k servers with n phases have C(n + k - 1, k) *patterns*, where telling them apart takes n**k.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..._typing import Array
from ...distributions._backends import Phases


def n_patterns(n_phases: int, n_servers: int) -> int:
    return math.comb(n_phases + n_servers - 1, n_servers)


class Servers:
    """A state is a pattern of the running servers and then one of the suspended ones."""

    def __init__(self, phases: Phases) -> None:
        self.phases, self.n = phases, len(phases.alpha)
        self._counts = [np.zeros((1, self.n), dtype=np.int32)]  # by pattern and phase
        self._joined: list[Array] = []  # the pattern that one more server in each phase makes
        self.change = cache(self._change)

    def moves(self, running: int, suspended: int) -> Any:
        """The rates of the running servers' jumps between phases."""
        counts, joined = self._tables(running - 1)
        sources, targets = np.nonzero(self.phases.subgenerator > 0)
        rates = (counts[:, sources] + 1) * self.phases.subgenerator[sources, targets]
        size = self._size(running)
        own = _matrix(rates, joined[:, sources], joined[:, targets], (size, size))
        return sparse.kron(own, sparse.eye_array(self._size(suspended)), format="csr")

    def firing_rates(self, running: int, suspended: int) -> Array:
        return self._leaving(running, suspended, self.phases.exit_rates).sum(axis=1)

    def _change(
        self, running: int, suspended: int, fires: bool, kept: int, wanted: int, resumes: bool
    ) -> Any:
        """The rates, or probabilities, of the states that an arc leads to.

        One server `fires`, or none does. Of the others, all but `kept` stop; which, is by lot.
        Then suspended servers resume, by lot too, and fresh ones start, until `wanted` run.
        """
        result = sparse.eye_array(self._size(running) * self._size(suspended), format="csr")
        if fires:
            result = self._leaving(running, suspended, self.phases.exit_rates)
            running -= 1
        while running > kept:
            if resumes:
                result = result @ self._passing(running, suspended, to_suspended=True)
            else:
                result = result @ self._leaving(running, suspended, np.full(self.n, 1 / running))
            running, suspended = running - 1, suspended + resumes
        while running < wanted:
            if suspended:
                result = result @ self._passing(running, suspended, to_suspended=False)
            else:
                result = result @ self._starting(running)
            running, suspended = running + 1, max(suspended - 1, 0)
        return result

    def _size(self, n_servers: int) -> int:
        return n_patterns(self.n, n_servers)

    def _leaving(self, running: int, suspended: int, rates: Array) -> Any:
        counts, joined = self._tables(running - 1)
        shape = self._size(running), len(counts)
        own = _matrix((counts + 1) * rates, joined, np.arange(len(counts))[:, None], shape)
        return sparse.kron(own, sparse.eye_array(self._size(suspended)), format="csr")

    def _starting(self, running: int) -> Any:
        joined = self._tables(running)[1]
        shape = len(joined), self._size(running + 1)
        return _matrix(self.phases.alpha, np.arange(len(joined))[:, None], joined, shape)

    def _passing(self, running: int, suspended: int, *, to_suspended: bool) -> Any:
        """One server, by lot, from one group to the other. Axes: running, suspended, its phase."""
        others = (running - 1, suspended) if to_suspended else (running, suspended - 1)
        (counts, joined), (held_counts, held_joined) = map(self._tables, others)
        sizes = [self._size(k + 1) * self._size(other) for k, other in (others, others[::-1])]
        if_running = joined[:, None] * len(held_joined) + np.arange(len(held_joined))[:, None]
        if_held = np.arange(len(joined))[:, None, None] * self._size(others[1] + 1) + held_joined
        if to_suspended:
            return _matrix(
                (counts[:, None] + 1) / running, if_running, if_held, (sizes[0], sizes[1])
            )
        return _matrix((held_counts + 1) / suspended, if_held, if_running, (sizes[1], sizes[0]))

    def _tables(self, n_servers: int) -> tuple[Array, Array]:
        """Patterns are in the combinatorial number system, so a lone server's is its phase."""
        while (k := len(self._joined)) <= n_servers:
            if k:
                origins, added = np.empty((2, self._size(k)), dtype=np.intp)
                origins[self._joined[-1]], added[self._joined[-1]] = np.indices(
                    self._joined[-1].shape
                )
                self._counts.append(self._counts[-1][origins])
                self._counts[k][np.arange(len(added)), added] += 1
            # A server in phase p or later adds to the number the patterns that the phases from p on
            # can make of the other such servers.
            later = np.cumsum(self._counts[k][:, :0:-1], axis=1)[:, ::-1]
            ways = [[n_patterns(self.n - p, s) for p in range(1, self.n)] for s in range(k + 1)]
            gains = np.array(ways, dtype=np.int64)[later, np.arange(self.n - 1)].cumsum(axis=1)
            self._joined.append(np.arange(len(later))[:, None] + np.pad(gains, ((0, 0), (1, 0))))
        return self._counts[n_servers], self._joined[n_servers]


def _matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Any:
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    used = values > 0
    return sparse.csr_array((values[used], (rows[used], columns[used])), shape=shape)
