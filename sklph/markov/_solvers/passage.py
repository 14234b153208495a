"""The time that a chain spends in each of some states before it leaves them, with derivatives.

Leaving may be so rare that the equations for those times lose every digit. So the chain starts
afresh whenever it leaves, and the times follow from the steady state of that renewal chain.
"""

import operator

import numpy as np

from ..._typing import Array
from ...distributions._structure import reachable
from .._jets import Jet, Key, add, product, product_term
from . import ConvergenceError
from .generator import Generator
from .linear import Options, System


def time_inside(
    generators: Jet, initial: Jet, keys: list[Key], inside: Array, options: Options
) -> Jet:
    """The chain must be certain to leave the states marked as `inside`. The rest get 0."""
    result = {key: np.zeros(len(inside)) for key in keys}
    for key, values in initial.items():
        for sign in (1.0, -1.0):  # The times are linear in the start.
            if (start := np.maximum(sign * values, 0) * inside).any():
                times = _from_start(generators, start, keys, inside, options)
                result = add(result, product({key: sign}, times, keys, operator.mul))
    return result


def visited(generator: Generator, entered: Array, inside: Array) -> Array:
    """The states that the chain can be in before it first leaves those marked as `inside`."""
    states, result = np.flatnonzero(inside), np.zeros(len(inside), dtype=bool)
    result[states] = reachable(generator.among(states).incoming.T, entered[states])
    return result


def refuse_new_paths(key: Key) -> None:
    raise ValueError(
        f"A rate that depends on {key[0]!r} is 0, and raising it would change which states the "
        "chain can reach. Make it positive to get derivatives."
    )


def _from_start(
    generators: Jet, start: Array, keys: list[Key], inside: Array, options: Options
) -> Jet:
    used = visited(generators[()], start > 0, inside)
    states = np.flatnonzero(used)
    pace = generators[()].outflow[states].max() / start.sum()
    renewals = Jet()
    for key, each in generators.items():
        if key and (abs(each.incoming) @ used)[inside & ~used].any():
            refuse_new_paths(key)
        restart = start[states] * (0 if key else pace)
        renewals[key] = each.among(states).with_state(each.rates_into(~used)[states], restart)

    system = System(renewals[()], options)
    shares, times, restarts = Jet(), Jet(), Jet()
    if not system.stationary[-1] > 0:
        raise ConvergenceError("The chain leaves these states too rarely for a double to hold.")
    for key in keys:
        supply = np.zeros(len(states) + 1) + product_term(shares, renewals, key)
        shares[key] = system.solve(supply) if key else system.stationary
        restarts[key] = pace * shares[key][-1]
        times[key] = np.zeros(len(inside))
        known = product_term(times, restarts, key, operator.mul)[states]
        times[key][states] = (shares[key][:-1] - known) / restarts[()]
    return times
