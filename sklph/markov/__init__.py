"""Markov reward models, their sensitivities and uncertainty, and stochastic Petri nets."""

from ._chain import CTMC
from ._measure import Measure
from ._reward import Reward
from ._solvers import ConvergenceError
from ._uncertainty import Estimate, Propagated, Sampled, from_durations, from_range

__all__ = [
    "CTMC",
    "ConvergenceError",
    "Estimate",
    "Measure",
    "Propagated",
    "Reward",
    "Sampled",
    "from_durations",
    "from_range",
]
