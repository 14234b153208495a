"""
Fit real data, and choose its size
==================================

The Danish fire losses have a heavy tail, and nothing below 1. Cross-validation chooses the number
of phases, and the result works like a frozen SciPy distribution.
"""

from sklearn.model_selection import GridSearchCV, KFold

from sklph import CF1PhaseType
from sklph.datasets import load_danish

losses = load_danish()["duration"]
folds = KFold(3, shuffle=True, random_state=0)
search = GridSearchCV(CF1PhaseType(random_state=0), {"n_phases": [2, 5, 10, 20]}, cv=folds)
fit = search.fit(losses).best_estimator_.distribution_

print(fit)
print(f"median    {fit.median():.3f}  (data: {losses.median():.3f})")
print(f"P(X > 20) {fit.sf(20):.3f}  (data: {(losses > 20).mean():.3f})")
