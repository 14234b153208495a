"""Stochastic Petri nets with general delays: their state spaces and four solvers."""

from ._net import PetriNet
from ._result import NetResult

__all__ = ["NetResult", "PetriNet"]
