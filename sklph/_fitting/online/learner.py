"""The state of online EM, and its start from a batch fit."""

from dataclasses import dataclass

import numpy as np

from ..._data.observations import Observations
from ..._kernels.fitting.sample import Sample
from ..._kernels.streams.online_em import OUTLIER_LIMIT, SNAPSHOT_EVERY, learn
from ..._typing import Array
from ...distributions import PhaseType
from ..family import Family
from . import ENTRY, LOWER, UPPER, WEIGHT


@dataclass
class Learner:
    """A model's *state* is its parameters, its mean statistics, and the weight it has seen."""

    running: Array  # the statistics, before averaging
    state: Array
    batch_weight: float
    longest: Array
    snapshots: Array  # recent states, to go back to when a change is found late

    @classmethod
    def starting(cls, family: Family, state: Array, rows: Array, n_rows_kept: int) -> "Learner":
        snapshots = np.tile(state, (n_rows_kept // SNAPSHOT_EVERY + 2, 1))
        return cls(
            split_state(family, state)[1].copy(), state.copy(), state[-1], _longest(rows), snapshots
        )

    def learn(self, family: Family, rows: Array, position: int, least_step: float) -> Array:
        arrays = (self.running, self.state, self.longest, self.snapshots)
        return learn(family.model(), rows, position, self.batch_weight, least_step, *arrays)

    def state_before(self, position: int) -> Array:
        """The latest snapshot that has not learnt the row at this recent position."""
        return self.snapshots[position // SNAPSHOT_EVERY % len(self.snapshots)].copy()


def split_state(family: Family, state: Array) -> list[Array]:
    """The parameters and the statistics."""
    model = family.model()
    return np.split(state[:-1], [-model.n_probabilities - 2 * model.n_rates])


def distribution_of(family: Family, state: Array) -> PhaseType:
    return family.distribution(split_state(family, state)[0])


def state_of(family: Family, distribution: PhaseType, weight: float) -> Array:
    """The state that EM has after `weight` rows that fit the distribution perfectly."""
    parameters = family.parameters(distribution)
    censored_at_zero = Sample(tails=(np.zeros(1), np.ones(1)))
    _, statistics = family.model().e_step(censored_at_zero, parameters)
    return np.concatenate([parameters, statistics, [weight]])


def tamed(rows: Array) -> Observations:
    """The rows for a batch fit, with a lone outlier cut short as online EM would cut it."""
    second_longest = _longest(rows)[1]
    limit = OUTLIER_LIMIT * second_longest
    rows = rows.copy()
    for row in np.flatnonzero(rows[:, LOWER] > limit):
        rows[row, [LOWER, UPPER, ENTRY]] = limit, limit, min(rows[row, ENTRY], second_longest)
    return Observations(*rows.T)


def _longest(rows: Array) -> Array:
    """The two longest distinct durations. With only a few, none counts as an outlier of these."""
    counted = rows[rows[:, WEIGHT] > 0]
    times = np.unique(counted[:, LOWER])
    if len(counted) < 10 or len(times) < 2 or times[-2] == 0:
        return np.full(2, times[-1] if len(times) and times[-1] > 0 else np.inf)
    return times[[-1, -2]]
