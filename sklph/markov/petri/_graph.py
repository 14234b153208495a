"""The graph of a net's tangible markings, with the vanishing ones eliminated."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._typing import Array
from ...distributions._structure import reachable
from .._arcs import Arcs
from .._parametric import Parametric
from ._closure import closure, ranges
from ._definition import Definition
from ._explorer import Batch, Explorer

_MOST_CLOCKS = 31  # a mask and a marking's number share 63 bits


@dataclass(frozen=True)
class Graph:
    """An arc is a timed transition with all the immediate ones that follow it.

    Its rate is the transition's times the probability of that path; a clock counts as rate 1.
    """

    net: Definition
    n_markings: int  # vanishing ones included
    tokens: Array  # by place and marking
    enabled: Array  # for each marking, the mask of its running clocks
    arcs: Arcs
    initial: Array
    # With vanishing markings: for each arc, the clocks that stay enabled all the way, and a row of
    # `immediates`, which has the expected firings of each transition. Row 0 is empty.
    kept: Array | None = None
    paths: Array | None = None
    immediates: Any = None
    first_path: int = 0  # that from the initial marking

    @classmethod
    def of(cls, net: Definition, max_states: int, verbose: bool) -> "Graph":
        if len(net.clocks) > _MOST_CLOCKS:
            raise ValueError(
                f"The net has {len(net.clocks)} general or deterministic transitions. With more "
                f"than {_MOST_CLOCKS}, use method='simulation'."
            )
        explorer, batches, done, told = Explorer(net, max_states), [], 0, 0
        while done < explorer.markings.size:
            batches.append(explorer.expand(done, max_states + 1 - done))
            done += len(batches[-1].degrees)
            if verbose and (done > told + 10**5 or done == explorer.markings.size):
                print(f"{done:,} of {explorer.markings.size:,} markings explored", file=sys.stderr)
                told = done
            if len(batches) > 1000 + done // 100:  # A long, thin graph makes many tiny batches.
                batches = [Batch.joined(batches)]
        batch, tokens = Batch.joined(batches), explorer.markings.tokens(0, done)
        del batches

        rates = explorer.rates(batch, tokens)
        if len(net.clocks):
            rates.coefficients[net.clock_bits[batch.transitions] > 0] = 1
        starts = np.append(0, np.cumsum(batch.degrees))
        starts = starts.astype(np.int32 if starts[-1] < 2**31 else np.int64)
        names = tuple(t.name if t.priority is None else None for t in net.transitions)
        arcs = Arcs(starts, batch.targets, rates, batch.transitions, names)
        enabled = batch.running @ net.bits
        graph = cls(net, done, tokens, enabled, arcs, np.eye(1, done)[0])
        return _eliminate(graph, batch.vanishing, explorer) if batch.vanishing.any() else graph

    def __len__(self) -> int:
        return len(self.enabled)

    @property
    def transitions(self) -> Array:
        assert self.arcs.events is not None
        return self.arcs.events

    @cached_property
    def fired(self) -> Array:
        """For each arc, the bit of the clock that fires, or 0."""
        return self.net.clock_bits[self.transitions]

    def carried(self, live: Array, arcs: Array) -> Array:
        """Which of the live clocks keep their age along the arcs."""
        kept = self.enabled[self.arcs.targets[arcs]] if self.kept is None else self.kept[arcs]
        return live & ~self.fired[arcs] & (kept | self.net.mask_of("prs"))

    def firings(self, transition: int, clock_bit: int, params: Mapping[str, float]) -> Array:
        """For each marking, the expected firings of a transition: at each firing of one clock, or
        for the bit 0, in a unit of time through the exponential transitions.
        """
        counts = (self.transitions == transition).astype(float)
        if self.paths is not None:
            counts += self.immediates[:, [transition]].toarray()[self.paths, 0]
        if len(self.net.clocks):
            counts *= self.fired == clock_bit
        counts *= self.arcs.rates.at(params)
        return self.arcs.matrix(counts) @ np.ones(len(self))

    def initial_firings(self, transition: int) -> float:
        return 0 if self.paths is None else float(self.immediates[self.first_path, transition])


def as_labels(names: list[str], columns: Array | list[Array]) -> pd.MultiIndex:
    """Rows of small integers, -1 at least, as an index, without hashing them."""
    levels = [np.arange(-1, int(column.max()) + 1) for column in columns]
    codes = [column.astype(np.int64) + 1 for column in columns]
    if max(map(len, levels)) > 10 * len(codes[0]) + 100:
        return pd.MultiIndex.from_arrays([code - 1 for code in codes], names=names)
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False).remove_unused_levels()


def _eliminate(graph: Graph, vanishing: Array, explorer: Explorer) -> Graph:
    """Replace each arc into a vanishing marking by arcs to where its immediate paths end."""
    arcs, sources, enabled = graph.arcs, graph.arcs.sources, graph.enabled
    trapped = ~reachable(arcs.matrix(vanishing[sources] * 1.0).T.copy(), ~vanishing)
    if trapped.any():
        explorer.refuse_loop(int(np.argmax(trapped)), graph.transitions[trapped[sources]])

    # A node is a marking with the clocks that have stayed enabled since the timed transition.
    timed = np.flatnonzero(~vanishing[sources])
    is_direct = ~vanishing[arcs.targets[timed]]
    direct, indirect = timed[is_direct], timed[~is_direct]
    entered = np.append(arcs.targets[indirect], 0)
    nodes = closure(
        entered,
        np.append(enabled[sources[indirect]], 0) & enabled[entered],
        arcs.starts,
        np.diff(arcs.starts) * vanishing,
        arcs.targets,
        lambda masks, taken: masks & enabled[arcs.targets[taken]],
    )
    n, weights = len(nodes.markings), arcs.rates.coefficients[nodes.arcs]
    shares = weights / np.bincount(nodes.sources, weights, n)[nodes.sources]
    shape = (n, len(graph.net.transitions))
    ends, immediates = _absorb(
        sparse.csr_array((shares, (nodes.sources, nodes.targets)), shape=(n, n)),
        sparse.csr_array((shares, (nodes.sources, graph.transitions[nodes.arcs])), shape=shape),
        ~vanishing[nodes.markings],
    )

    seeds, first = nodes.seeds[:-1], nodes.seeds[-1]
    counts = np.diff(ends.indptr)[seeds]
    picked = ranges(ends.indptr[seeds], counts)
    origins = np.append(direct, np.repeat(indirect, counts))
    order = np.argsort(origins, kind="stable")

    def merged(for_direct: Any, for_indirect: Array) -> Array:
        return np.append(np.broadcast_to(for_direct, len(direct)), for_indirect)[order]

    number, size = np.cumsum(~vanishing) - 1, int(np.count_nonzero(~vanishing))
    targets = merged(arcs.targets[direct], nodes.markings[ends.indices[picked]])
    origins = origins[order]
    rates: Parametric = arcs.rates.take(origins, merged(1.0, ends.data[picked]))
    events, start = graph.transitions[origins], ends[[first]]
    tangible = Arcs.sorted(size, number[sources[origins]], number[targets], rates, events)
    return replace(
        graph,
        tokens=graph.tokens[:, ~vanishing],
        enabled=enabled[~vanishing],
        arcs=replace(tangible, event_names=arcs.event_names),
        initial=np.bincount(number[nodes.markings[start.indices]], start.data, size),
        kept=merged(enabled[arcs.targets[direct]], nodes.masks[ends.indices[picked]]),
        paths=merged(0, np.repeat(seeds + 1, counts)),
        immediates=sparse.vstack([sparse.csr_array((1, shape[1])), immediates], format="csr"),
        first_path=int(first) + 1,
    )


def _absorb(steps: Any, firings: Any, final: Array) -> tuple[Any, Any]:
    """Where paths of `steps` end, and their expected sum of `firings`.

    Each squaring doubles the length of the paths covered, so cycles fade doubly exponentially.
    Nothing is subtracted, and rescaling the rows keeps a rare exit from drowning in rounding.
    """
    ends, passing = sparse.csr_array(steps + sparse.diags_array(1.0 * final)), 1.0 * ~final
    while (ends @ passing).max() > 1e-100:
        firings = firings + ends @ firings
        ends = ends @ ends
        ends = sparse.diags_array(1 / ends.sum(axis=1)) @ ends
    ends = sparse.csr_array(ends @ sparse.diags_array(1.0 * final))
    ends.eliminate_zeros()
    return ends, firings
