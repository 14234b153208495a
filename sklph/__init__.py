"""Phase-type distributions for scikit-learn."""

from .distributions import (
    CF1,
    ErlangMixture,
    PhaseType,
    convolve,
    match_moments,
    maximum,
    minimum,
    mixture,
)
from .estimators import CF1PhaseType, GeneralPhaseType, HyperErlang, HyperExponential

__version__ = "0.1.0"

__all__ = [
    "CF1",
    "CF1PhaseType",
    "ErlangMixture",
    "GeneralPhaseType",
    "HyperErlang",
    "HyperExponential",
    "PhaseType",
    "convolve",
    "match_moments",
    "maximum",
    "minimum",
    "mixture",
]
