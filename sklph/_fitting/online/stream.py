"""One variable's stream: its current segment, the closed ones, and the library of their models.

Online EM cannot change a model's structure, such as the shapes of its branches. So while a segment
is young enough for all its rows to be at hand, it gets batch fits: at the alarm that opens it, at
the end of its warm-up, and when it has as many rows as are kept.
Every event is tied to a position, so how the stream is cut makes no difference.
"""

from copy import copy, deepcopy
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from ..._data.summary import Summary
from ..._kernels.streams.online_em import add_spans
from ..._typing import Array
from ...distributions import PhaseType
from ..family import Family
from ..fit import Fit, Settings, fit
from ..problem import Problem, Uninformative, check_range
from . import LOWER, UPPER, WEIGHT
from .detector import Detector
from .learner import Learner, distribution_of, split_state, state_of, tamed

_ROWS_KEPT = 3200  # a fit of this many rows is within about 0.002 of the best of its family
_FEWEST_ROWS = 5  # for the first model after an alarm
_SIGNIFICANCE = 1e-3  # the chance that a returning regime is not recognised


@dataclass(frozen=True)
class Policy:
    family: Family
    warmup: int
    run_length: float | None  # between false alarms; None for no detection
    forgetting_factor: float | None
    max_models: int

    @property
    def rows_kept(self) -> int:
        return max(_ROWS_KEPT, self.warmup)


@dataclass(frozen=True)
class Segment:
    start: int
    end: int
    elapsed: float
    model_id: int
    distribution: PhaseType


@dataclass
class Stream:
    seed: int
    next_stop: int  # the position of the next batch fit or recalibration
    position: int = 0
    smallest: float = np.inf  # positive duration
    recent: Array = field(default_factory=lambda: np.empty((0, 4)))
    closed: tuple[Segment, ...] = ()
    alarms: tuple[int, ...] = ()
    library: dict[int, Array] = field(default_factory=dict)  # states, the least recently used first
    # The open segment:
    start: int = 0
    elapsed: float = 0.0
    model_id: int = 0
    learner: Learner | None = None
    detector: Detector | None = None

    def copy(self) -> "Stream":
        """A stream that can take rows without changing this one."""
        twin = copy(self)
        twin.learner, twin.detector, twin.library = deepcopy(
            (self.learner, self.detector, self.library)
        )
        return twin

    def take(self, rows: Array, policy: Policy) -> Array:
        """Learn the rows. Returns their log-likelihoods on arrival: NaN before the first model."""
        scores, done = np.full(len(rows), np.nan), 0
        while done < len(rows):
            part = rows[done : done + self.next_stop - self.position]
            alarm = None
            if self.detector is not None and policy.run_length is not None:
                alarm = self.detector.first_alarm(part, self.position, policy.run_length)
                part = part if alarm is None else part[: alarm + 1]
            bounded = self._bound_zeros(part)
            check_range(self.smallest, bounded[:, LOWER].max())
            if self.learner is not None:
                step = 1 - (policy.forgetting_factor or 1)
                scores[done : done + len(part)] = self.learner.learn(
                    policy.family, bounded, self.position, step
                )
            done += len(part)
            self.position += len(part)
            self.elapsed = add_spans(self.elapsed, part)
            self.recent = np.vstack([self.recent, part[-policy.rows_kept :]])[-policy.rows_kept :]
            if alarm is not None:
                self._change(policy)
            if self.position == self.next_stop:
                self._stop(policy)
        return scores

    def distribution(self, policy: Policy) -> PhaseType:
        """The model in force or, during the warm-up, a batch fit of what has been seen."""
        if self.learner is None:
            return self._batch_fit(Summary.of(tamed(self.recent), None), policy).distribution
        return distribution_of(policy.family, self.learner.state)

    def _bound_zeros(self, rows: Array) -> Array:
        """Exact zeros become intervals, up to half the smallest positive duration before them."""
        lower, upper = rows[:, LOWER], rows[:, UPPER]
        if (least := float(lower.min())) > 0 and rows[:, WEIGHT].all():
            self.smallest = min(self.smallest, least)
            return rows
        positive = np.where(lower > 0, lower, upper)
        positive[(positive == 0) | (rows[:, WEIGHT] == 0)] = np.inf
        smallest = np.minimum(np.minimum.accumulate(positive), self.smallest)
        self.smallest, bounded = float(smallest[-1]), rows.copy()
        bounded[:, UPPER] = np.where(upper == 0, smallest / 2, upper)
        return bounded

    def _change(self, policy: Policy) -> None:
        """Close the segment where the change began, and open one with the rows since."""
        assert self.detector is not None and self.learner is not None
        began = min(self.detector.change_point(), self.position - _FEWEST_ROWS)
        began = max(began, self.position - len(self.recent), self.start + 1)
        state = self.learner.state_before(began)
        moved = add_spans(0, self.recent[began - self.position :])
        distribution = distribution_of(policy.family, state)
        elapsed = max(self.elapsed - moved, 0)
        self.closed += (Segment(self.start, began, elapsed, self.model_id, distribution),)
        self.alarms += (self.position - 1,)
        self.library.pop(self.model_id, None)
        self.library[self.model_id] = state
        for model_id in list(self.library)[: max(len(self.library) - policy.max_models, 0)]:
            del self.library[model_id]
        self.start, self.elapsed, self.model_id = began, moved, self._unused_id()
        self.detector, self.next_stop = None, self.position

    def _stop(self, policy: Policy) -> None:
        """Refit a young segment, set the test against the model, and plan the next stop."""
        age, kept = self.position - self.start, policy.rows_kept
        rows, young = self.recent[-age:], age <= kept
        if young or self.learner is None:
            try:
                self._refit(rows, policy)
            except Uninformative:
                if self.learner is None:
                    self.next_stop += policy.warmup
                    return
        if policy.run_length is not None and age >= policy.warmup:
            model, retained = self.distribution(policy), policy.forgetting_factor or 1
            self.detector = Detector.calibrated(model, rows, retained, self.detector)

        if age < kept:
            self.next_stop = self.start + (policy.warmup if age < policy.warmup else kept)
        else:  # A model that forgets drifts away from the test's cells.
            self.next_stop += kept if policy.forgetting_factor else 2**62

    def _refit(self, rows: Array, policy: Policy) -> None:
        if policy.forgetting_factor and len(rows) > policy.warmup:
            rows = rows.copy()
            rows[:, WEIGHT] *= policy.forgetting_factor ** np.arange(len(rows))[::-1]
        summary = Summary.of(tamed(rows), None)
        fresh = self._batch_fit(summary, policy)
        state = state_of(policy.family, fresh.distribution, summary.total_weight)
        self.model_id = self._unused_id()
        if len(rows) >= policy.warmup and self.library:
            state = self._reuse(Problem(summary), fresh, state, policy.family)
        self.learner = Learner.starting(policy.family, state, rows, policy.rows_kept)

    def _reuse(self, problem: Problem, fresh: Fit, state: Array, family: Family) -> Array:
        """Take up a past model if the likelihood-ratio test cannot tell it from the fresh fit."""
        model, sample = family.model(), problem.sample()
        rates = slice(model.n_probabilities, model.n_probabilities + model.n_rates)

        def misfit(past: Array) -> float:
            parameters = split_state(family, past)[0].copy()
            parameters[rates] *= problem.scale
            loss = fresh.log_likelihood - problem.total(model.e_step(sample, parameters)[0])
            # The past model has a sampling error of its own.
            return np.nan_to_num(loss / (1 + state[-1] / past[-1]), nan=np.inf)

        least, best = min((misfit(past), model_id) for model_id, past in self.library.items())
        if least > chdtri(fresh.n_parameters, _SIGNIFICANCE) / 2:
            return state
        self.model_id = best
        return max(self.library[best], state, key=lambda candidate: candidate[-1])

    def _batch_fit(self, summary: Summary, policy: Policy) -> Fit:
        """A race without the neighbourhood search, and a small one for fits that soon give way."""
        n_starts = policy.family.effort().n_starts // (1 if summary.n_rows >= _ROWS_KEPT else 3)
        settings = Settings(tol=1e-6, max_iter=300, n_init=max(n_starts, 2))
        rng = np.random.default_rng([self.seed, self.position])
        return fit(policy.family, summary, settings, rng)

    def _unused_id(self) -> int:
        return max((segment.model_id + 1 for segment in self.closed), default=0)
