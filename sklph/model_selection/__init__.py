"""Choosing the number of phases, and telling how far a fit can be trusted."""

from ._bootstrap import Bootstrap, bootstrap
from ._concordance import concordance_scorer
from ._goodness import GoodnessOfFit, goodness_of_fit
from ._scorers import InSampleSplit, aic_scorer, bic_scorer
from ._sizes import PhaseTypeIC

__all__ = [
    "Bootstrap",
    "GoodnessOfFit",
    "InSampleSplit",
    "PhaseTypeIC",
    "aic_scorer",
    "bic_scorer",
    "bootstrap",
    "concordance_scorer",
    "goodness_of_fit",
]
