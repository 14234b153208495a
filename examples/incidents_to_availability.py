"""
From an incident log to availability
====================================

A table of timestamps, with incidents still open, becomes a repair-time distribution; that goes into
a Petri net; and a bootstrap carries the fit's uncertainty through the net. The log is synthetic.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from sklph import AutoPhaseType
from sklph.markov import PetriNet
from sklph.model_selection import bootstrap
from sklph.plotting import FitDisplay
from sklph.preprocessing import Durations

rng = np.random.default_rng(0)
today = pd.Timestamp("2024-04-15", tz="Europe/Berlin")
opened = today - pd.to_timedelta(rng.uniform(0, 30, 400), unit="D")
closed = opened + pd.to_timedelta(rng.lognormal(2, 1, 400), unit="h")
incidents = pd.DataFrame({"opened": opened, "closed": closed.where(closed < today)})
print(f"{len(incidents)} incidents, {incidents.closed.isna().sum()} still open")

# %%
# An open incident has lasted at least until today: it is right-censored. A small model keeps the
# net small. Each resample of the log is fitted again, with its own family and size.
pipeline = make_pipeline(
    Durations("opened", "closed", cutoff=today, time_unit="h"),
    AutoPhaseType(max_phases=10, censoring="right"),
)
repairs = bootstrap(pipeline, incidents, random_state=0)
print(f"repair time in hours: {repairs.distribution}")
FitDisplay.from_estimator(repairs.estimator, incidents, bootstrap=repairs)


# %%
# Three servers fail once in 500 hours each, one crew repairs them, and the service needs two.
def availability(repair_time):
    net = PetriNet().place("up", tokens=3).place("down")
    net.exponential("fail", lambda m: m["up"] / 500, inputs={"up": 1}, outputs={"down": 1})
    net.general("repair", repair_time, inputs={"down": 1}, outputs={"up": 1})
    return net.steady_state().expect(lambda m: m["up"] >= 2)


low, high = repairs.interval(availability)
print(
    f"availability {availability(repairs.distribution):.4f}, 95% interval {low:.4f} to {high:.4f}"
)
plt.show()
