"""
A queue with estimated rates
============================

The M/M/1/20 study of Okamura, Zheng and Dohi. The mean times between arrivals and of service are
each estimated from n observations. Near saturation, taking them as certain makes a full queue look
far rarer than it is. Needs the ``symbolic`` extra.
"""

import warnings

import matplotlib.pyplot as plt
import sympy

from sklph.markov import CTMC, Reward
from sklph.plotting import SensitivityDisplay

# Only the means of the state probabilities are used here, and not their variances.
warnings.filterwarnings("ignore", "The second-order variance is negative")

interarrival, service = sympy.symbols("interarrival service")
transitions = [(jobs, jobs + 1, 1 / interarrival) for jobs in range(20)]
transitions += [(jobs + 1, jobs, 1 / service) for jobs in range(20)]

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
for ax, load in zip(axes, (0.1, 0.5, 0.9), strict=True):
    queue = CTMC.from_transitions(transitions, params={"interarrival": 1 / load, "service": 1})
    probabilities, length = queue.measure(), queue.measure(Reward(states=lambda jobs: jobs))
    ax.semilogy(probabilities.value, color="black", label="plug-in")
    for n in (100, 1000, 10_000):
        variances = {name: mean**2 / n for name, mean in queue.params.items()}
        ax.semilogy(probabilities.propagate(variances).mean, ".", label=f"n = {n:,}")
        aware = length.propagate(variances)
        spread = f"{aware.mean:.3f} ± {aware.variance**0.5:.3f}"
        print(f"load {load}, n = {n}: {aware.plugin:.3f} jobs plug-in, {spread} with uncertainty")
    ax.set(title=f"load {load}", xlabel="jobs")
axes[0].set(ylabel="probability")
axes[0].legend()

# %%
# Which parameter drives the rate of served jobs, at load 0.9?
served = Reward(transitions={(jobs + 1, jobs): 1 for jobs in range(20)})
SensitivityDisplay.from_measure(queue.measure(served, kind="average"))
plt.show()
