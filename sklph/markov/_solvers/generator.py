"""The form in which the solvers take a generator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._kernels.chains.sparse_chain import Inflows
from ..._typing import Array

_MOST_ARCS_TO_REORDER = 8_000_000  # larger chains are never narrow enough to repay the search


@dataclass(frozen=True)
class Generator:
    """A generator, a derivative of one, or a part of one, with the diagonal held apart."""

    incoming: Any  # CSR: entry (j, i) is the rate from i to j
    outflow: Array  # minus the diagonal

    __array_ufunc__ = None  # so that `vector @ generator` reaches __rmatmul__

    @classmethod
    def of(cls, rates: Any) -> "Generator":
        """From a CSR matrix of arcs, which may hold repeats, zeros and self-loops."""
        incoming = rates.T.tocsr(copy=True)
        incoming.sum_duplicates()
        if incoming.diagonal().any():
            rows = np.repeat(np.arange(incoming.shape[0], dtype=np.int32), np.diff(incoming.indptr))
            incoming.data[rows == incoming.indices] = 0
        incoming.eliminate_zeros()
        return cls(incoming, incoming.T @ np.ones(incoming.shape[0]))

    def __len__(self) -> int:
        return len(self.outflow)

    def __rmatmul__(self, row: Array) -> Array:
        return self.incoming @ row - self.outflow * row

    def matrix(self) -> Any:
        return sparse.csr_array(self.incoming.T - sparse.diags_array(self.outflow))

    def kernel(self) -> Inflows:
        return Inflows(self.incoming, self.outflow)

    def among(self, states: Array) -> "Generator":
        """The part for some ascending states. Arcs that leave it still count as outflow."""
        if len(states) == len(self):
            return self
        return Generator(self.incoming[states][:, states], self.outflow[states])

    def rates_into(self, marked: Array) -> Array:
        """Each state's total rate into the marked states."""
        return self.incoming.T @ marked.astype(float)

    @cached_property
    def band(self) -> tuple[Array, int]:
        """An order of the states that keeps the arcs near the diagonal, and its bandwidth."""
        natural = np.arange(len(self))
        if self.incoming.nnz > _MOST_ARCS_TO_REORDER:
            return natural, len(self)
        arcs = self.incoming.tocoo()

        def measured(order: Array) -> tuple[Array, int]:
            place = np.argsort(order)
            return order, int(np.abs(place[arcs.row] - place[arcs.col]).max(initial=1))

        best = measured(natural)
        if best[1] > 30 and len(self) > 300:
            other = measured(reverse_cuthill_mckee(sparse.csr_matrix(self.incoming)))
            best = min(best, other, key=lambda pair: pair[1])
        return best

    def elimination_cost(self) -> tuple[float, float]:
        """The operations and the numbers stored that elimination takes, at most."""
        n, width = len(self), self.band[1]
        return width**2 * (n - 2 * width / 3), n * min(2 * width, n)
