"""Simulation, for every policy. It explores only the markings that it visits, and shares nothing
with the other solvers but the firing rule.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import sparse

from ..._kernels.nets.simulator import POLICIES, Simulator
from ..._typing import Array
from ._definition import Definition
from ._explorer import Batch, Explorer

_GROUPS = 50  # of runs, whose spread gives the confidence intervals
_EXPLORED_AT_ONCE = 2000  # markings: small nets then never have to stop for more
_WINDOW = 0.025  # a throughput at time t is the mean over t (1 ± this)
# For the steady state: events in all runs together, and at least in each; and the share of a run
# that is left out as its warm-up.
_EVENTS, _FEWEST_EVENTS, _WARMUP = 2 * 10**7, 2000, 0.2


class GrowingGraph:
    """The part of the marking graph that has been visited, in the arrays that Simulator reads."""

    def __init__(self, net: Definition, params: Mapping[str, float], max_states: int) -> None:
        self.explorer, self.params, self.n_arcs = Explorer(net, max_states), params, 0
        self.spans = np.full((1, 2), -1, dtype=np.int64)
        self.vanishing, self.running = np.zeros(1, bool), np.zeros((1, len(net.clocks)), bool)
        self.targets, self.transitions = np.zeros(1, np.intc), np.zeros(1, np.uint16)
        self.cumulative = np.zeros(1)

    def grow(self, marking: int) -> None:
        markings = self.explorer.markings
        most = min(_EXPLORED_AT_ONCE, self.explorer.max_states // 100) - markings.size
        batch = self.explorer.expand(marking, max(most, 1))
        rows = slice(marking, marking + len(batch.degrees))
        rates = self.explorer.rates(batch, markings.tokens(rows.start, rows.stop)).at(self.params)
        for arc in np.flatnonzero(~((rates >= 0) & (rates < np.inf))):
            name = self.explorer.net.transitions[batch.transitions[arc]].rate_name
            raise ValueError(f"{name} is {rates[arc]}, but must be finite and not negative.")
        self._store(rows, batch, rates)

    def refuse_loop(self, marking: int) -> NoReturn:
        loop, pending = set(), [marking]
        while pending:
            if (current := pending.pop()) not in loop and self.vanishing[current]:
                loop.add(current)
                pending += self.targets[slice(*self.spans[current])].tolist()
        fired = [self.transitions[slice(*self.spans[each])] for each in loop | {marking}]
        self.explorer.refuse_loop(marking, np.concatenate(fired))

    def _store(self, rows: slice, batch: Batch, rates: Array) -> None:
        arcs = slice(self.n_arcs, self.n_arcs + len(rates))
        for names, size in (
            (("spans", "vanishing", "running"), self.explorer.markings.size),
            (("targets", "transitions", "cumulative"), arcs.stop),
        ):
            for name in names:
                if len(old := getattr(self, name)) < size:
                    room = np.full((2 * size - len(old), *old.shape[1:]), -(name == "spans"))
                    setattr(self, name, np.concatenate([old, room.astype(old.dtype)]))
        ends = np.cumsum(batch.degrees)
        self.spans[rows] = self.n_arcs + np.column_stack([ends - batch.degrees, ends])
        self.vanishing[rows], self.running[rows] = batch.vanishing, batch.running
        self.targets[arcs], self.transitions[arcs] = batch.targets, batch.transitions
        self.cumulative[arcs] = np.concatenate([np.cumsum(r) for r in np.split(rates, ends[:-1])])
        self.n_arcs = arcs.stop


@dataclass(frozen=True)
class Outcome:
    """Means over each group's runs."""

    tokens: Array  # of the markings that were occupied
    occupancy: sparse.csr_array  # by (group, time) and marking
    firings: Array  # by group, time and transition
    group_sizes: Array


class Simulation:
    def __init__(
        self,
        net: Definition,
        params: Mapping[str, float],
        max_states: int,
        rng: np.random.Generator,
    ) -> None:
        delays = list(net.delays.values())

        def draw(stream: int, size: int) -> Array:
            if stream < 2:
                return rng.random(size) if stream else rng.standard_exponential(size)
            return delays[stream - 2].draw(size, rng)

        self.graph = GrowingGraph(net, params, max_states)
        policies = np.array(
            [POLICIES.index(net.transitions[t].policy) for t in net.clocks], np.int64
        )
        self.simulator = Simulator(self.graph, draw, net.clocks, policies, len(net.transitions))

    def transient(self, times: Array, n_runs: int) -> Outcome:
        reach = _WINDOW * np.where(times > 0, times, times.min(where=times > 0, initial=1))
        before, after = np.maximum(times - reach, 0), times + reach
        stops = np.unique([before, times, after])
        window = _up_to(after, stops) - _up_to(before, stops)
        chosen = sparse.eye_array(len(stops), format="csr")[np.searchsorted(stops, times)]
        return self._run(stops, n_runs, False, chosen, window / (after - before)[:, None])

    def cumulative(self, times: Array, n_runs: int) -> Outcome:
        stops = np.unique(times)
        sums = _up_to(times, stops)
        return self._run(stops, n_runs, True, sparse.csr_array(sums), sums)

    def steady_state(self, horizon: float, n_runs: int) -> Outcome:
        rate = np.array([[0, 1 / ((1 - _WARMUP) * horizon)]])
        return self._run(
            np.array([_WARMUP, 1]) * horizon, n_runs, True, sparse.csr_array(rate), rate
        )

    def default_horizon(self, n_runs: int) -> float:
        """The time that a run's share of the events takes; far longer if the net comes to rest."""
        n_events, forever = max(_EVENTS // n_runs, _FEWEST_EVENTS), np.array([1e300])
        lengths = []
        for _ in range(5):
            resting, _, length = self.simulator.run(forever, 1, False, n_events)
            lengths.append((length * (1000 if resting.any() else 1), not resting.any()))
        busy = [length for length, is_busy in lengths if is_busy]
        return float(np.median(busy)) if busy else max(lengths)[0] or 1.0

    def _run(
        self, stops: Array, n_runs: int, integrate: bool, occupying: sparse.csr_array, firing: Array
    ) -> Outcome:
        """The last two matrices combine the simulator's stops into the times wanted."""
        sizes = np.diff(np.linspace(0, n_runs, min(_GROUPS, n_runs) + 1).astype(int))
        occupancy, firings = [], []
        for size in sizes:
            occupied, fired, _ = self.simulator.run(stops, size, integrate, -1)
            occupancy.append(occupying @ sparse.csr_array(occupied.T) / size)
            firings.append(firing @ fired / size)
        for part in occupancy:
            part.resize((part.shape[0], len(self.graph.spans)))
        stacked = sparse.vstack(occupancy, format="csr")
        seen = np.unique(stacked.indices)
        markings = self.graph.explorer.markings
        tokens = markings.tokens(0, markings.size)[:, seen]
        return Outcome(tokens, stacked[:, seen], np.array(firings), sizes)


def _up_to(times: Array, stops: Array) -> Array:
    return 1.0 * (stops <= times[:, None])
