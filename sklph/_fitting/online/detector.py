"""The sequential likelihood-ratio test for a change.

The current model's quantiles cut time into cells. Each alternative gives the cells other
probabilities: sixteen are fixed changes of level and of shape, and one follows the recent rows by
one-sample updates. If every ratio has expectation 1, the Shiryaev-Roberts sums of J alternatives
grow by J a row on average, so a threshold of J times a run length delivers at least that.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.special import gammainc

from ..._kernels.streams.roberts import N_CELLS, N_FIXED, N_GROUPS, scan
from ..._typing import Array
from ...distributions import PhaseType
from ...distributions._phase_type import backend_of

# The cells are narrow in the tails, where the alternatives differ most from the model.
_LEVELS = np.sin(np.linspace(0, np.pi / 2, N_CELLS + 1)) ** 2
_GRID = np.union1d(np.geomspace(1e-8, 100, 150), np.geomspace(0.2, 3, 100))  # times the mean


@cache
def _masses() -> Array:
    """The distribution function at the cells' edges: under each alternative, then the model."""
    with np.errstate(divide="ignore"):
        hazard = -np.log1p(-_LEVELS)  # exponential with mean 1 under the model
    level = [1 - (1 - _LEVELS) ** (ratio**s) for ratio in (1.15, 1.4, 2, 4) for s in (1, -1)]
    onset = [_LEVELS ** (ratio**s) for ratio in (1.5, 3) for s in (1, -1)]
    shape = [gammainc(k, k * hazard) for k in (0.4, 0.75, 1.4, 3.5)]
    # With a trace of the model in each alternative, no cell has probability 0.
    return 0.999 * np.column_stack([*level, *onset, *shape, _LEVELS]) + 0.001 * _LEVELS[:, None]


@dataclass
class Detector:
    edges: Array
    retained: float
    sums: Array = field(default_factory=lambda: np.ones(N_FIXED + 1))
    groups: Array = field(default_factory=lambda: np.full((2, N_GROUPS), 1 / N_GROUPS))
    evidence: Array = field(default_factory=lambda: np.zeros((3, N_FIXED + 1)))

    @classmethod
    def calibrated(
        cls, model: PhaseType, rows: Array, retained: float, earlier: "Detector | None"
    ) -> "Detector":
        """A test against the model, whose segment has had these rows. Evidence carries over."""
        # Any edges give a valid test, so rough quantiles will do.
        grid = model.mean() * _GRID
        levels = np.maximum.accumulate(-np.expm1(backend_of(model).log_survival(grid, deep=False)))
        detector = cls(np.interp(_LEVELS[1:-1], levels, grid), retained)
        detector.first_alarm(rows, 0, np.inf)
        detector.evidence = (
            np.zeros_like(detector.evidence) if earlier is None else earlier.evidence
        )
        return detector

    def first_alarm(self, rows: Array, position: int, run_length: float) -> int | None:
        """Take in rows up to the first alarm, and return its index among them."""
        threshold = (N_FIXED + 1) * run_length
        state = (self.sums, self.groups, self.evidence)
        index = scan(rows, position, self.edges, _masses(), threshold, self.retained, *state)
        return None if index < 0 else index

    def change_point(self) -> int:
        """The most likely first row of the change: where the strongest CUSUM set out."""
        _, cusum, starts = self.evidence
        return int(starts[np.argmax(cusum)])
