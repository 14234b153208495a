"""
Two narrow modes
================

A phase-type distribution with n phases has a coefficient of variation of at least 1 / sqrt(n), so
the two modes of Old Faithful's eruptions need many phases.
"""

import matplotlib.pyplot as plt

from sklph import AutoPhaseType, HyperErlang
from sklph.datasets import load_faithful
from sklph.plotting import FitDisplay

eruptions = load_faithful()
model = AutoPhaseType(random_state=0).fit(eruptions)
print(f"{model.n_phases_} phases; recorded in steps of {60 * model.resolution_:.0f} s")
print(model.summary().round(2))
FitDisplay.from_estimator(model, eruptions)

# %%
# The branches of a hyper-Erlang fit are clusters.
clusters = HyperErlang(shapes=[60, 100], random_state=0).fit(eruptions)
print(eruptions.groupby(clusters.predict(eruptions)).duration.agg(["size", "mean"]))
plt.show()
