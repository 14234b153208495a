"""A net whose delays are phase-type, as a Markov chain.

Each node of the skeleton becomes a block of states: one for each combination of the phases of its
live clocks. Each arc becomes a Kronecker product with one factor for each clock.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._typing import Array
from ...distributions import PhaseType
from ...distributions._phase_type import used_phases
from .._arcs import Arcs
from .._chain import CTMC
from .._dynamics import assembled
from .._parametric import Parametric
from ._graph import Graph, as_labels
from ._result import Flows
from ._skeleton import Skeleton


class Expansion:
    def __init__(self, graph: Graph, delays: list[PhaseType], max_states: int) -> None:
        self.graph, self.n_states = graph, len(graph)
        self._arcs, self._initial = graph.arcs, graph.initial
        if not delays:
            return
        self.skeleton = skeleton = Skeleton.of(graph)
        # Only phases that can be entered, so that every combination is reachable.
        self.delays = list(map(used_phases, delays))
        masks, kinds, counts = np.unique(skeleton.live, return_inverse=True, return_counts=True)
        sizes = [math.prod(self._shape(mask)) for mask in masks]
        self.n_states = sum(size * int(count) for size, count in zip(sizes, counts, strict=True))
        if self.n_states > max_states:
            raise ValueError(
                f"The expansion would have {self.n_states:,} states, more than "
                f"max_states={max_states:,}. Most come from "
                f"{graph.net.names_in(masks[sizes.index(max(sizes))])}. Use fewer n_phases, or "
                "method='simulation'."
            )
        self.sizes = np.array(sizes)[kinds]
        self.offsets = np.cumsum(self.sizes) - self.sizes

        sources, targets, rates, events = zip(*self._jumps(), *self._phase_moves(), strict=True)
        ends = np.concatenate(sources), np.concatenate(targets)
        arcs = Arcs.sorted(self.n_states, *ends, Parametric.joined(rates), np.concatenate(events))
        self._arcs = replace(arcs, event_names=graph.arcs.event_names)
        self._initial = np.zeros(self.n_states)
        for node in np.flatnonzero(skeleton.initial):
            start = self._factor(0, 0, 0, skeleton.live[node])
            self._initial[self.offsets[node] + start.col] = skeleton.initial[node] * start.data

    def chain(self, params: dict[str, float]) -> CTMC:
        return assembled(CTMC, self._arcs, Parametric(self._initial), self._labels, params)

    def flows(self, rows: Array) -> Flows:
        """From rows over the chain's states."""
        if not len(self.graph.net.clocks):
            return Flows(rows, {})

        def by_marking(values: Array) -> Array:
            return self.skeleton.by_marking(np.add.reduceat(values, self.offsets, axis=1))

        running = np.repeat(self.skeleton.running, self.sizes)
        firing = {
            1 << c: by_marking(rows * exits[self._phases(c)] * (running >> c & 1))
            for c, (_, _, exits) in enumerate(self.delays)
        }
        return Flows(by_marking(rows), firing)

    def _shape(self, mask: int) -> list[int]:
        return [len(alpha) if mask >> c & 1 else 1 for c, (alpha, _, _) in enumerate(self.delays)]

    def _phases(self, clock: int) -> Array:
        """One clock's phase in each state; -1 where it is not live."""
        result = np.full(self.n_states, -1)
        for (mask,), nodes in _grouped(self.skeleton.live):
            if mask >> clock & 1:
                shape = self._shape(mask)
                phases = np.unravel_index(np.arange(math.prod(shape)), shape)[clock]
                result[self.offsets[nodes, None] + np.arange(len(phases))] = phases
        return result

    def _labels(self) -> pd.Index:
        names, tokens = list(self.graph.net.places), self.graph.tokens
        if not len(self.graph.net.clocks):
            return as_labels(names, tokens)
        names += [f"{name}.phase" for name in self.graph.net.delays]
        phases = [self._phases(c) for c in range(len(self.delays))]
        return as_labels(
            names, [*tokens[:, np.repeat(self.skeleton.markings, self.sizes)], *phases]
        )

    def _factor(self, before: int, fired: int, carried: int, after: int) -> Any:
        """What one arc does to the phases, given the clocks that are live before and after it."""
        factors = []
        for c, (alpha, _, exits) in enumerate(self.delays):
            bit, ones = 1 << c, np.ones(len(alpha))
            leave = exits if fired & bit else ones if before & bit else np.ones(1)
            enter = alpha if after & bit else np.ones(1)
            factors.append(sparse.diags_array(ones) if carried & bit else np.outer(leave, enter))
        return _kron(factors)

    def _jumps(self) -> Iterator[tuple[Array, Array, Parametric, Array]]:
        s = self.skeleton
        for kind, arcs in _grouped(s.live[s.sources], s.fired, s.carried, s.live[s.targets]):
            factor = self._factor(*kind)
            origins = np.repeat(s.origins[arcs], factor.nnz)
            yield (
                (self.offsets[s.sources[arcs], None] + factor.row).ravel(),
                (self.offsets[s.targets[arcs], None] + factor.col).ravel(),
                self.graph.arcs.rates.take(origins, np.tile(factor.data, len(arcs))),
                self.graph.transitions[origins],
            )

    def _phase_moves(self) -> Iterator[tuple[Array, Array, Parametric, Array]]:
        for (live, running), nodes in _grouped(self.skeleton.live, self.skeleton.running):
            for c, (_, matrix, _) in enumerate(self.delays):
                if running >> c & 1:
                    factors = [sparse.eye_array(size) for size in self._shape(live)]
                    factors[c] = np.maximum(matrix, 0)
                    factor, offsets = _kron(factors), self.offsets[nodes, None]
                    yield (
                        (offsets + factor.row).ravel(),
                        (offsets + factor.col).ravel(),
                        Parametric(np.tile(factor.data, len(nodes))),
                        np.full(
                            factor.nnz * len(nodes), len(self.graph.net.transitions), np.uint16
                        ),
                    )


def _kron(factors: list[Any]) -> Any:
    product = reduce(partial(sparse.kron, format="coo"), map(sparse.coo_array, factors))
    product.eliminate_zeros()
    return product


def _grouped(*columns: Array) -> Iterator[tuple[list[int], Array]]:
    """Each distinct row of the columns, with its positions."""
    order = np.lexsort(columns)
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    for positions in np.split(order, np.flatnonzero(changes) + 1) if len(order) else ():
        yield [int(column[positions[0]]) for column in columns], positions
