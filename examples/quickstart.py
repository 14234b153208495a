"""
Fit real data, and say how sure the fit is
==========================================

The Danish fire losses have a heavy tail, and nothing below 1. `AutoPhaseType` chooses the family
and the size, and the result works like a frozen SciPy distribution.
"""

from sklph import AutoPhaseType
from sklph.datasets import load_danish
from sklph.model_selection import bootstrap

losses = load_danish()["duration"]
fit = AutoPhaseType(random_state=0).fit(losses).distribution_

print(fit)
print(f"median    {fit.median():.3f}  (data: {losses.median():.3f})")
print(f"P(X > 20) {fit.sf(20):.3f}  (data: {(losses > 20).mean():.3f})")

low, high = bootstrap(AutoPhaseType(), losses, random_state=0).interval(lambda d: d.sf(20))
print(f"95% interval for that probability: {low:.3f} to {high:.3f}")
