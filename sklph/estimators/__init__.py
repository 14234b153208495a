"""The scikit-learn face: parameters, validation and fitted attributes."""

from ._auto import AutoPhaseType
from ._families import CF1PhaseType, GeneralPhaseType, HyperErlang, HyperExponential
from ._online import OnlinePhaseType
from ._regressor import PhaseTypeRegressor

__all__ = [
    "AutoPhaseType",
    "CF1PhaseType",
    "GeneralPhaseType",
    "HyperErlang",
    "HyperExponential",
    "OnlinePhaseType",
    "PhaseTypeRegressor",
]
