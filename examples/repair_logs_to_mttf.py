"""
From repair logs to a mean time to failure
==========================================

A plant has three pumps and needs two. Its maintenance log gives the lives and the repair times, a
net gives the mean time until two pumps are down at once, and resampling both logs gives its
interval. The log is synthetic.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from sklph import AutoPhaseType
from sklph.markov import PetriNet
from sklph.model_selection import bootstrap
from sklph.preprocessing import Durations

rng = np.random.default_rng(0)
today = pd.Timestamp("2025-01-01")
started = today - pd.to_timedelta(rng.uniform(0, 400, 150), unit="D")
failed = started + pd.to_timedelta(1000 * rng.weibull(2, 150), unit="h")
repaired = failed + pd.to_timedelta(rng.lognormal(np.log(10), 0.5, 150), unit="h")
log = pd.DataFrame({"started": started, "failed": failed, "repaired": repaired})
log = log.where(log < today)


# %%
# A pump that still runs, and a repair that is not done, are right-censored. The two bootstraps
# get different seeds, so that their resamples are independent.
def resampled(rows, start, end, seed):
    pipeline = make_pipeline(
        Durations(start, end, cutoff=today, time_unit="h"),
        AutoPhaseType(max_phases=6, censoring="right"),
    )
    return bootstrap(pipeline, rows, n_resamples=99, random_state=seed)


lives = resampled(log, "started", "failed", seed=1)
repairs = resampled(log.dropna(subset="failed"), "failed", "repaired", seed=2)


# %%
# Each pump ages by itself and has its own repairer, so both transitions have three servers.
def time_to_failure(life, repair):
    net = PetriNet().place("up", tokens=3).place("down")
    net.general("fail", life, servers=3, inputs={"up": 1}, outputs={"down": 1})
    net.general("repair", repair, servers=3, inputs={"down": 1}, outputs={"up": 1})
    return net.time_to(lambda m: m["up"] < 2)


plant = time_to_failure(lives.distribution, repairs.distribution)
plants = list(map(time_to_failure, lives.distributions, repairs.distributions))
low, high = np.quantile([each.mean() for each in plants], [0.025, 0.975], method="weibull")
print(f"mean time to failure {plant.mean():.0f} h, 95% interval {low:.0f} to {high:.0f}")
print(f"chance of a year without a failure: {plant.sf(8760):.2f}")

hours = np.linspace(0, 40_000, 50)
plt.plot(hours, plant.sf(hours))
plt.xlabel("hours")
plt.ylabel("reliability")
plt.show()
