"""A net's steady state, transients and time to a target, from its expansions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..._checks import warn
from ..._typing import Array
from .._dynamics import steady_jet, transient_jet
from .._hitting import time_to
from ._accuracy import Approximation, blurred, errors_by_time
from ._functions import holds
from ._graph import Graph
from ._phases import Goal, PhaseChoice, Sizes
from ._query import Query
from ._result import NetResult, numerical_result
from ._time_to import TimeTo

_REMEDY = "Set n_phases higher if memory allows, or use another method."


def solve(graph: Graph, query: Query) -> NetResult:
    choice, n_states = PhaseChoice(graph, query), {}

    def layers(sizes: Sizes) -> Array:
        expansion = choice.expansion(sizes)
        chain, n_states[sizes] = expansion.chain(query.params), expansion.n_states
        if query.times is None:
            return expansion.flows(steady_jet(chain, [()])[()][None])
        return expansion.flows(transient_jet(chain, [()], query.times, query.integrate)[()])

    def hidden(fine: Array, coarse: Array, sizes: Sizes) -> Array:
        clocks = enumerate(zip(choice.delays.values(), sizes, strict=True))
        spreads = {c: d.law / np.sqrt(n) for c, (d, n) in clocks if d.is_fixed and n}
        return blurred(graph, query, fine, coarse, spreads)

    if choice.is_exact:
        answer = Approximation(layers(sizes := choice.sizes()), [])
    else:
        answer, sizes = choice.refine(Goal(layers, lambda *a: errors_by_time(*a).max(), hidden))
    if (answer.value < 0).any():  # Extrapolation overshoots where the truth is next to nothing.
        totals, value = answer.value[0].sum(axis=1), np.maximum(answer.value, 0)
        value[0] *= (totals / np.maximum(value[0].sum(axis=1), 1e-300))[:, None]
        answer = Approximation(value, answer.deviations)
    fits = choice.fits(sizes)
    return replace(
        numerical_result("phase_type" if fits else "exact", query, graph, answer, _REMEDY),
        n_states=n_states[sizes],
        fits={name: fit for name, (fit, _) in fits.items()},
        kl_divergence={name: divergence for name, (_, divergence) in fits.items()},
    )


def solve_time_to(graph: Graph, query: Query, target: Callable[..., Any]) -> TimeTo:
    """`graph` stops at the target."""
    is_target = holds(target, graph.net.places, graph.tokens, "The target")
    if not is_target.any():
        raise ValueError(
            f"The target holds in none of the net's {len(graph):,} markings. Vanishing markings, "
            "in which no time passes, do not count."
        )
    choice = PhaseChoice(graph, query)

    @cache
    def passage(sizes: Sizes) -> tuple[Any, int]:
        expansion = choice.expansion(sizes)
        chain = expansion.chain(query.params)

        def describe(state: Any) -> str:
            markings = expansion.by_state(np.arange(len(graph)))
            return f"the marking {graph.net.describe(graph.tokens[:, markings[state]])}"

        return time_to(chain, expansion.by_state(is_target), describe), chain.n_states

    def figures(sizes: Sizes) -> Array:
        """The mean, and the squared coefficient of variation."""
        mean = (time := passage(sizes)[0]).mean()
        return np.array([mean, time.var() / mean / mean if mean else 0])

    def errors(value: Array, deviations: list[Array]) -> tuple[float, float]:
        """Of the mean and of the standard deviation, over the mean."""
        mean, square = np.abs(deviations).sum(axis=0)
        shape = np.sqrt(max(value[1], 0) + square) - np.sqrt(max(value[1], 0))
        return float(mean / (value[0] or 1)), float(shape / max(np.sqrt(abs(value[1])), 1))

    sizes, mean_error, factor = choice.sizes(), 0.0, 1.0
    if not choice.is_exact:
        # The distribution is the largest expansion's, stretched to the extrapolated mean. So its
        # shape is not extrapolated, and the last change in that is an error still.
        goal = Goal(
            figures,
            lambda *both: max(errors(*both) * np.array([1, 0.1])),
            lambda fine, coarse, _: (fine - coarse) * [0, choice.approximates_fixed],
        )
        answer, sizes = choice.refine(goal)
        (mean_error, shape_error), finest = errors(*answer), figures(sizes)[0]
        factor = answer.value[0] / finest if answer.value[0] > 0 else 1
        if mean_error > query.alarm:
            warn(f"The mean time may be off by {mean_error:.2%}, so tol was not met. {_REMEDY}")
        elif shape_error > 10 * query.alarm:
            warn(
                f"The mean time is good to {mean_error:.2%}, but its spread may be off by "
                f"{shape_error:.1%} of the mean, and so may its quantiles. Use method='simulation'."
            )
    (time, n_states), fits = passage(sizes), choice.fits(sizes)
    return TimeTo(
        "phase_type" if fits else "exact",
        time if factor == 1 else time.scale(factor),
        n_states,
        mean_error,
        {name: fit for name, (fit, _) in fits.items()},
    )
