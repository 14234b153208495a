"""Sparse GTH elimination of one closed class, and what it would cost."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels.chains.dissection import Dissection
from ..._kernels.chains.fronts import Fronts, SparseFactors
from ..._typing import Array
from . import ConvergenceError
from .generator import Generator

_OPERATIONS_A_NANOSECOND = 15
_MOST_ENTRIES = 4e8  # of the factors, which then take 3.2 GB
_MOST_HUBS = 100
_UNDER_CUTS = 3  # The whole elimination takes at least so many times the operations of its cuts.
_WEAK, _LOST = 1e-200, 1e-295  # pivots, the first as a share of its state's outflow


class Plan:
    """An order of elimination that ends in `root`. It is worked out only as far as it is needed."""

    def __init__(self, generator: Generator, root: int) -> None:
        self.generator, self.root = generator, root

    def cost(self, most: float) -> float:
        """In nanoseconds, roughly; inf if that is more than `most`, or memory would not do."""
        least = self.generator.cost_of_ordering
        allowed = min((most - least) * _OPERATIONS_A_NANOSECOND / _UNDER_CUTS, 1e13)
        if allowed < 0 or self._dissection.proceed(allowed) > allowed:
            return np.inf
        cost = self.fronts.operations / _OPERATIONS_A_NANOSECOND
        return cost if cost <= most and self.fronts.entries <= _MOST_ENTRIES else np.inf

    @cached_property
    def fronts(self) -> Fronts:
        return Fronts(self._graph, *self._dissection.result())

    def factors(self, generator: Generator) -> SparseFactors:
        """Of any generator with the same arcs."""
        return SparseFactors(self.fronts, generator.incoming, generator.incoming.T.tocsr())

    @cached_property
    def _graph(self) -> Any:
        return self.generator.incoming + self.generator.incoming.T

    @cached_property
    def _dissection(self) -> Dissection:
        """A state with very many arcs, as after a reset, would leave no small cut. It goes last."""
        degrees = np.diff(self._graph.indptr)
        hubs = np.flatnonzero(degrees > 10 * degrees.mean())
        hubs = hubs[np.argsort(degrees[hubs], kind="stable")][-_MOST_HUBS:]
        return Dissection(self._graph, np.append(hubs[hubs != self.root], self.root))


class Elimination:
    def __init__(self, plan: Plan) -> None:
        self.generator = plan.generator
        for _ in range(3):
            self._factor(plan)
            # A state with next to no way on is far more probable than all that come after it.
            pivots = self._factors.pivots()
            if not (weak := pivots < _WEAK * self.generator.outflow).any():
                break
            plan = Plan(self.generator, int(np.argmax(weak)))
        if not pivots.min() > _LOST:
            raise ConvergenceError("Parts of the chain are joined by flows too small for a double.")
        self.stationary = self._factors.stationary()

    def solve(self, supply: Array) -> Array:
        """One x with x Q + supply = 0. Only a probable root leaves it accurate."""
        if self.stationary[self._root] < 1e-3 * self.stationary.max():
            self._factor(Plan(self.generator, int(np.argmax(self.stationary))))
        return self._factors.solve(supply)

    def _factor(self, plan: Plan) -> None:
        vars(self).pop("_factors", None)  # so that two never take memory at once
        self._factors, self._root = plan.factors(self.generator), plan.root
