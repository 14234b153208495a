"""
A change in a stream
====================

The gaps between British coal-mine disasters, fed in ten at a time. They grow longer around 1890.
"""

import matplotlib.pyplot as plt

from sklph import OnlinePhaseType
from sklph.datasets import load_coal
from sklph.plotting import StreamDisplay

gaps = load_coal()
monitor = OnlinePhaseType(n_phases=1, warmup=30, resolution=1, random_state=0)
for start in range(0, len(gaps), 10):
    monitor.partial_fit(gaps[start : start + 10])

print(f"flagged at row {monitor.alarms_}, began at row {monitor.change_points_}")
print(monitor.segments_.assign(mean_days=[d.mean() for d in monitor.segments_.distribution]))
StreamDisplay.from_estimator(monitor, gaps)
plt.show()
