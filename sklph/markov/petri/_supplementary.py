"""Transients by the method of supplementary variables, for nets with one live clock at a time.

The clock's age is a second time axis, cut into the same steps. Ticks fall in the middle of the
steps, which makes the error of second order wherever the delay's density is bounded.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ..._kernels.chains.sparse_chain import poisson_table
from ..._kernels.nets.supplementary import Ages
from ..._typing import Array
from ._graph import Graph
from ._result import Flows
from ._skeleton import Skeleton

_MOST_CELLS = 2 * 10**8  # of nodes times ages
_NEGLIGIBLE = 1e-18


def solve(
    graph: Graph, params: Mapping[str, float], times: Array, step: float, integrate: bool
) -> Flows:
    skeleton = Skeleton.of(graph)
    skeleton.refuse_concurrency("supplementary")
    n, n_ticks = len(skeleton), int(times.max() / step) + 2
    if n * n_ticks > _MOST_CELLS:
        raise ValueError(
            f"{n_ticks:,} steps over {n:,} states would not fit in memory. Use a longer step, or "
            "method='phase_type'."
        )
    rates, exponential = graph.arcs.rates.at(params), skeleton.fired == 0
    moves = skeleton.matrix(rates, exponential)
    outflow = moves.sum(axis=1)
    keeping = skeleton.matrix(rates, exponential & (skeleton.carried > 0))
    carried = sparse.diags_array(1.0 * (skeleton.live > 0)) @ _transition(keeping, outflow, step)
    ages = Ages(
        skeleton.initial @ _transition(moves, outflow, step / 2),
        _pruned(carried),
        _pruned(_transition(moves, outflow, step) - carried),
        skeleton.matrix(rates, ~exponential),
        (np.frexp(skeleton.running)[1] - 1).astype(np.intc),
        _hazards(graph, step, n_ticks),
    )

    # Interpolate between the ticks on either side, or between time 0 and the first.
    below = np.maximum(times / step - 0.5, 0).astype(np.intp)
    ticks = np.union1d(0, [below, below + 1])
    values, sums = ages.run(ticks)
    at_zero = np.append(skeleton.initial, values[0, n:])
    if integrate:
        values, at_zero = step * (sums + values / 2), 0 * at_zero
    grid, table = np.append(0, (ticks + 0.5) * step), np.vstack([at_zero, values])
    rows = np.column_stack([np.interp(times, grid, column) for column in table.T])
    bits = graph.net.bits.tolist()
    firing = {b: skeleton.by_marking(rows[:, n:] * (skeleton.running == b) / step) for b in bits}
    return Flows(skeleton.by_marking(rows[:, :n]), firing)


def _hazards(graph: Graph, step: float, n_ticks: int) -> Array:
    """By clock and age, as far as any clock can get."""
    curves = [delay.survival_by_ticks(step, n_ticks + 4) for delay in graph.net.delays.values()]
    survival = np.array(curves) if curves else np.eye(1, 3)
    length = max(np.count_nonzero(survival.max(axis=0) > _NEGLIGIBLE), 2)
    alive, next_alive = survival[:, :length], np.pad(survival[:, 1:length], ((0, 0), (0, 1)))
    return np.clip(1 - np.divide(next_alive, alive, out=0 * alive, where=alive > 0), 0, 1)


def _transition(moves: Any, outflow: Array, length: float) -> Any:
    """exp((moves - diag(outflow)) * length), as a sparse matrix."""
    rate = outflow.max() or 1 / length
    halvings = max(np.frexp(rate * length)[1], 0)
    one_move = (moves + sparse.diags_array(rate - outflow)) / rate
    identity = sparse.eye_array(len(outflow), format="csr")
    result = 0 * identity
    for weight in poisson_table(np.array([rate * length / 2.0**halvings]))[0][0, ::-1]:
        result = _pruned(one_move @ result + weight * identity)
    for _ in range(halvings):
        result = _pruned(result @ result)
    return result


def _pruned(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    matrix.data[matrix.data < _NEGLIGIBLE] = 0
    matrix.eliminate_zeros()
    return matrix
