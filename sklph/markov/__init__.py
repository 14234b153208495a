"""Markov reward models, their sensitivities and uncertainty, and stochastic Petri nets."""

from ._chain import CTMC
from ._measure import Measure
from ._reward import Reward
from ._solvers import ConvergenceError
from ._sparse import SparsePhaseType
from ._uncertainty import Estimate, Propagated, Sampled, from_durations, from_range
from .petri import NetResult, PetriNet, TimeTo

__all__ = [
    "CTMC",
    "ConvergenceError",
    "Estimate",
    "Measure",
    "NetResult",
    "PetriNet",
    "Propagated",
    "Reward",
    "Sampled",
    "SparsePhaseType",
    "TimeTo",
    "from_durations",
    "from_range",
]
