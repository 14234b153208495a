"""Relaxation on a chain, and on ever coarser chains of groups of its states.

Sweeps alone hardly move probability between parts that are weakly joined or far apart. A coarse
chain sees only the flows between its groups, however small (Horton and Leutenegger, 1994).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._kernels.chains.relaxation import Inflows, pair_up
from ..._typing import Array
from .elimination import Elimination, Plan
from .generator import Generator

FLOOR = 1e-300  # of every probability while iterating
_WEAK = 0.01
_FEW_STATES = 200  # which are eliminated


class Sweeps:
    """Gauss-Seidel. Both methods change `x` in place."""

    cost = 6  # of a call, in sweeps

    def __init__(self, generator: Generator, counts: tuple[int, int] = (4, 2)) -> None:
        self._kernel, self._counts = Inflows(generator.incoming, generator.outflow), counts

    def balance(self, x: Array) -> None:
        """Towards x Q = 0."""
        self._kernel.relax(x, None, *self._counts)
        x /= x.sum()
        np.maximum(x, FLOOR, out=x)

    def correct(self, x: Array, supply: Array) -> None:
        """Towards x Q + supply = 0."""
        self._kernel.relax(x, supply, *self._counts)


class Grouping:
    """Groups of about five states, by the flows under some probabilities; and so on upwards."""

    def __init__(self, generator: Generator, probabilities: Array) -> None:
        arcs, self.labels = generator.incoming.tocoo(), np.arange(len(generator))
        flows = np.maximum(arcs.data * probabilities[arcs.col], FLOOR)
        for is_second in (False, True):
            ends = self.labels[arcs.row], self.labels[arcs.col]
            crossing, size = np.flatnonzero(ends[0] != ends[1]), self.labels.max() + 1
            between = (flows[crossing], (ends[0][crossing], ends[1][crossing]))
            matrix = sparse.csr_array(between, shape=(size, size))
            # Sweeps could not balance two pairs whose link is weak beside the flows within them.
            least = _WEAK * np.bincount(ends[0], flows, size) * is_second
            self.labels = pair_up(_narrow(matrix + matrix.T), least)[self.labels].astype(np.intp)
        self.size = int(self.labels.max()) + 1
        self._crossing = np.flatnonzero(self.labels[arcs.row] != self.labels[arcs.col])
        self._sources = arcs.col[self._crossing].astype(np.intp)
        keys = self.labels[arcs.row[self._crossing]] * self.size + self.labels[self._sources]
        keys, self._merged = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys, self.size * np.arange(self.size + 1))
        self._pattern = (keys % self.size).astype(np.int32), starts.astype(np.int32)
        self.above: Grouping | None = None
        if self.size > _FEW_STATES:
            masses = self.sums(probabilities)
            coarse = self.coarse(generator, probabilities / masses[self.labels])
            self.above = Grouping(coarse, masses)

    def sums(self, values: Array) -> Array:
        return np.bincount(self.labels, values, self.size)

    def coarse(self, generator: Generator, shares: Array) -> Generator:
        """The flows between the groups, if each state holds these shares of its group."""
        flows = generator.incoming.data[self._crossing] * shares[self._sources]
        rates = np.bincount(self._merged, flows, len(self._pattern[0])).astype(float, copy=False)
        incoming = sparse.csr_array((rates, *self._pattern), shape=(self.size, self.size))
        return Generator(incoming, np.bincount(self._pattern[0], rates, self.size))


class Multilevel:
    """The methods of `Sweeps`. `probabilities` need only be right for `correct`."""

    cost = 20

    def __init__(self, generator: Generator, grouping: Grouping, probabilities: Array) -> None:
        self.generator, self.grouping, self.probabilities = generator, grouping, probabilities
        self._sweeps = Sweeps(generator, (1, 1))

    def balance(self, x: Array) -> None:
        self._sweeps.balance(x)
        shares, masses, above = self._coarsened(x)
        if isinstance(above, Multilevel):
            above.balance(masses)
        else:
            masses = above.stationary
        x[:] = shares * masses[self.grouping.labels]
        self._sweeps.balance(x)

    def correct(self, x: Array, supply: Array) -> None:
        self._sweeps.correct(x, supply)
        shares, _, above = self._settled
        # Flows within a group cancel, so they are left out rather than added and subtracted.
        crossing = self.grouping.coarse(self.generator, x)
        residual = self.grouping.sums(supply) + np.ones(len(crossing)) @ crossing
        if isinstance(above, Multilevel):
            above.correct(change := np.zeros(len(residual)), residual)
        else:
            change = above.solve(residual)
        x += shares * change[self.grouping.labels]
        self._sweeps.correct(x, supply)

    @cached_property
    def _settled(self) -> "tuple[Array, Array, Multilevel | Elimination]":
        shares, masses, above = self._coarsened(self.probabilities)
        if isinstance(above, Elimination):
            above.solve(0 * masses)  # The first solve may factor anew, which threads cannot share.
        return shares, masses, above

    def _coarsened(self, x: Array) -> "tuple[Array, Array, Multilevel | Elimination]":
        masses = self.grouping.sums(x)
        shares = x / masses[self.grouping.labels]
        coarse = self.grouping.coarse(self.generator, shares)
        if self.grouping.above is None:
            return shares, masses, Elimination(Plan(coarse), int(np.argmax(masses)))
        return shares, masses, Multilevel(coarse, self.grouping.above, masses)


def _narrow(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
