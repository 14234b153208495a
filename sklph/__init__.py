"""Phase-type distributions for scikit-learn."""

from . import _legacy
from .distributions import (
    CF1,
    ErlangMixture,
    InhomogeneousPhaseType,
    PhaseType,
    convolve,
    match_moments,
    maximum,
    minimum,
    mixture,
)
from .estimators import (
    AutoPhaseType,
    CF1PhaseType,
    GeneralPhaseType,
    HyperErlang,
    HyperExponential,
    OnlinePhaseType,
)

_legacy.register()

__version__ = "0.1.0"

__all__ = [
    "CF1",
    "AutoPhaseType",
    "CF1PhaseType",
    "ErlangMixture",
    "GeneralPhaseType",
    "HyperErlang",
    "HyperExponential",
    "InhomogeneousPhaseType",
    "OnlinePhaseType",
    "PhaseType",
    "convolve",
    "match_moments",
    "maximum",
    "minimum",
    "mixture",
]
