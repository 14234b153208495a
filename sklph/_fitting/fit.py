"""One whole fit: search, converge, and check the result against the full summary."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..distributions import PhaseType
from .climber import Climber
from .family import Family
from .problem import Problem
from .search import search
from .summary import Summary

# The error allowed in the coarse sample's mean log-likelihood. What the fit loses by it is of the
# order of its square, so merged intervals, which converge more slowly, may have more.
_COARSE_ERROR, _MERGED_ERROR = 1e-7, 1e-4
_FINEST_BITS = 8

# Told the stage's name, a way to get its distribution, and its log-likelihood. True stops.
Progress = Callable[[str, Callable[[], PhaseType], float], bool]


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-8
    max_iter: int = 10_000
    n_init: int | None = None  # None: the family's full search
    accelerate: bool = True


@dataclass(frozen=True)
class Fit:
    distribution: PhaseType
    history: Array  # the total log-likelihood after each iteration of the last climb
    converged: bool
    n_parameters: int


def fit(
    family: Family,
    summary: Summary,
    settings: Settings,
    rng: np.random.Generator,
    start: PhaseType | None = None,
    progress: Progress = lambda stage, distribution, value: False,
) -> Fit:
    """Maximise the likelihood. The result is no worse than `start`, a member of the family."""
    problem, model = Problem(summary), family.model()
    seeds = [] if start is None else [family.parameters(start / problem.scale)]

    def in_data_units(parameters: Array) -> PhaseType:
        return family.distribution(parameters) * problem.scale

    def report(stage: str, parameters: Array, value: float) -> bool:
        return progress(stage, lambda: in_data_units(parameters), float(problem.total(value)))

    # A bin must be no wider than a few standard deviations of the sharpest possible mode.
    bits = 2 + (family.n_phases > 30) + (family.n_phases > 200)
    climber = Climber(
        problem, problem.sample(bits), settings.max_iter, settings.tol, settings.accelerate
    )
    found = search(family, climber, rng, settings.n_init, seeds, report)

    full = problem.sample()
    allowed = _MERGED_ERROR if problem.merges_intervals else _COARSE_ERROR
    while True:
        best = found[None].copy()
        (coarse,), history, converged = climber.ascent(model).climb(
            best, settings.max_iter, settings.tol, settings.accelerate
        )
        value = model.e_step(full, best[0])[0]
        if not np.isfinite(coarse):
            raise ValueError(
                "The starting point gives some rows a likelihood of 0, to machine precision. "
                "Choose an init nearer to the data, or more starts."
            )
        if abs(value - coarse) <= allowed or climber.sample is full:
            break
        # An unfinished climb is done again, so that max_iter still bounds the steps taken.
        bits, found = bits + 2, best[0] if converged else found
        climber = replace(climber, sample=full if bits > _FINEST_BITS else problem.sample(bits))

    history += value - coarse
    for seed in seeds:
        if (seed_value := model.e_step(full, seed)[0]) > value:
            best, history = seed[None], np.array([seed_value])
    report("final", best[0], history[-1])
    distribution = in_data_units(best[0])
    return Fit(distribution, problem.total(history), converged, family.n_parameters(distribution))
