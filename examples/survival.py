"""
Censored survival times
=======================

A quarter of the lung-cancer patients were alive when last seen. ``censoring="right"`` makes the
second column of X their event indicator, in the fit and in every score.
"""

import matplotlib.pyplot as plt

from sklph import CF1PhaseType
from sklph.datasets import load_lung
from sklph.model_selection import PhaseTypeIC
from sklph.plotting import CriterionDisplay, FitDisplay

patients = load_lung()
search = PhaseTypeIC(CF1PhaseType(censoring="right", random_state=0), range(1, 7)).fit(patients)
FitDisplay.from_estimator(search, patients)
CriterionDisplay.from_estimator(search)

survival = search.distribution_
print(f"{search.best_n_phases_} phases; median {survival.median():.0f} days")
print(f"median remaining after one year: {survival.residual(365).median():.0f} days")
plt.show()
