"""
A net solved three ways
=======================

One server, and two customers. The urgent one interrupts the other, whose Weibull service then
resumes. The plot shows the chance that the server is idle.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from sklph.markov import PetriNet
from sklph.plotting import TransientDisplay

net = PetriNet().place("routine").place("urgent")
net.exponential("routine asks", 0.5, outputs={"routine": 1}, inhibitors={"routine": 1})
net.exponential("urgent asks", 1.0, outputs={"urgent": 1}, inhibitors={"urgent": 1})
net.exponential("urgent served", 1.0, inputs={"urgent": 1})
service = stats.weibull_min(5)
net.general("routine served", service, "prs", inputs={"routine": 1}, inhibitors={"urgent": 1})


def idle(m):
    return m["routine"] + m["urgent"] == 0


times = np.linspace(0, 5, 101)
_, ax = plt.subplots(layout="constrained")
for method in ("phase_type", "supplementary", "simulation"):
    options = {"n_runs": 2000, "random_state": 0} if method == "simulation" else {}
    result = net.transient(times, method, **options)
    TransientDisplay.from_result(result, idle, ax=ax)
ax.set(ylabel="probability of being idle")
print(f"idle in the long run: {net.steady_state().expect(idle):.4f}")
plt.show()
