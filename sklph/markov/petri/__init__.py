"""Stochastic Petri nets with general delays: their state spaces and four solvers."""

from ._net import PetriNet
from ._result import NetResult
from ._time_to import TimeTo

__all__ = ["NetResult", "PetriNet", "TimeTo"]
