"""The estimator for streams."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._checks import (
    as_generator,
    check_fraction,
    check_integer,
    check_n_phases,
    check_number,
    check_option,
)
from .._data.observations import Observations
from .._fitting.cf1 import CF1Family
from .._fitting.general import GeneralFamily
from .._fitting.hyper_erlang import FixedShapesFamily, HyperErlangFamily
from .._fitting.online.stream import Policy, Segment, Stream
from .._fitting.problem import Uninformative
from .._typing import Array, Seed
from ..distributions import InhomogeneousPhaseType
from ._base import DurationEstimator, one_or_each
from ._docstrings import with_shared_docs
from ._training import Training

_FAMILIES = {
    "cf1": CF1Family,
    "hyper_erlang": HyperErlangFamily,
    "hyper_exponential": lambda n: FixedShapesFamily([1] * n),
    "general": lambda n: GeneralFamily(np.ones((n, n), dtype=bool)),
}
_SLICE = 2**14  # rows handed to the kernels at once: they stay in cache, and Ctrl-C gets through


@with_shared_docs
class OnlinePhaseType(DurationEstimator):
    """A phase-type distribution that follows a stream, and tells when the stream has changed.

    Parameters
    ----------
    n_phases : int, default=5
    family : {"cf1", "hyper_erlang", "hyper_exponential", "general"}, default="cf1"
    detect_changes : bool, default=True
    warmup : int, default=200
        The rows that a segment needs before changes are looked for; at least 10. The first model
        is a batch fit of these rows.
    mean_run_length : float, default=100000
        The mean number of rows between false alarms, at least. Lower finds changes a little sooner.
    forgetting_factor : float, default=None
        The share of the past that each row keeps, such as 0.999 for a memory of about 1,000 rows.
        The model then follows slow drift. None forgets nothing within a segment.
    max_models : int, default=20
        How many past models are kept, to be reused if their regime returns.
    {data_parameters}
    random_state : int, RandomState or Generator, default=None
        Seeds the batch fits, and `sample`.

    Attributes
    ----------
    distribution_ : PhaseType
        The model in force. During the warm-up, a batch fit of the rows so far.
    alarms_ : ndarray of int
        The positions in the stream, counted from 0, of the rows at which changes were flagged.
    change_points_ : ndarray of int
        For each alarm, the position where the change is estimated to have begun.
    segments_ : DataFrame
        A row for each stretch between change points, the open one last: start, end (exclusive),
        elapsed (the sum of its durations), model_id and distribution.
    prequential_scores_ : ndarray of shape (n_samples,)
        For each row of the last call, its log-likelihood under the model in force before it
        arrived. Low values are anomalies. NaN during the first warm-up.
    n_samples_seen_ : int
    {common_attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from sklph import OnlinePhaseType
    >>> rng = np.random.default_rng(0)
    >>> stream = OnlinePhaseType(random_state=0).partial_fit(rng.exponential(1, 1000))
    >>> stream.partial_fit(rng.exponential(5, 1000)).change_points_.round(-2)
    array([1000])
    """

    _fixed: dict[str, Any]

    def __init__(
        self,
        n_phases: int = 5,
        *,
        family: str = "cf1",
        detect_changes: bool = True,
        warmup: int = 200,
        mean_run_length: float = 100_000,
        forgetting_factor: float | None = None,
        max_models: int = 20,
        censoring: str | None = None,
        truncation: str | None = None,
        resolution: Any = None,
        time_unit: str = "s",
        random_state: Seed = None,
    ) -> None:
        self.n_phases = n_phases
        self.family = family
        self.detect_changes = detect_changes
        self.warmup = warmup
        self.mean_run_length = mean_run_length
        self.forgetting_factor = forgetting_factor
        self.max_models = max_models
        self.censoring = censoring
        self.truncation = truncation
        self.resolution = resolution
        self.time_unit = time_unit
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Forget the stream so far, and take X as a new one.

        Parameters
        ----------
        X, y, sample_weight
            As for `partial_fit`.
        """
        with self._all_or_nothing():
            self._take(X, y, sample_weight, reset=True)
            self._publish()
        return self

    def partial_fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Take the next rows of the stream, in order. If any is bad, none is taken.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_columns)
            Durations, with the columns that `censoring` and `truncation` ask for.
        y : None
            Ignored, with a warning.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies for the model. As evidence of a change, a row counts once at most.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            self._take(X, y, sample_weight, reset=not hasattr(self, "_streams"))
            # A stream may well begin with rows that allow no fit, such as censored ones.
            with suppress(Uninformative):
                self._publish()
        return self

    @property
    def alarms_(self) -> Array:
        """The positions of the rows at which changes were flagged."""
        return one_or_each([np.array(s.alarms, dtype=int) for s in self._started()])

    @property
    def change_points_(self) -> Array:
        """The positions at which the changes are estimated to have begun."""
        return one_or_each([np.array([c.end for c in s.closed], int) for s in self._started()])

    @property
    def segments_(self) -> pd.DataFrame:
        """The stretches between change points."""
        return one_or_each([pd.DataFrame(map(vars, each)) for each in self._segments()])

    def to_inhomogeneous(self) -> InhomogeneousPhaseType:
        """The segments' models, laid along the time that the stream's durations add up to."""
        return one_or_each(
            [
                InhomogeneousPhaseType(
                    [segment.distribution for segment in segments],
                    np.cumsum([segment.elapsed for segment in segments[:-1]]),
                )
                for segments in self._segments()
            ]
        )

    def _policy(self) -> Policy:
        check_option(self.family, "family", _FAMILIES)
        check_option(self.detect_changes, "detect_changes", (True, False))
        factor = self.forgetting_factor
        if factor is not None and check_fraction(factor, "forgetting_factor") < 0.5:
            raise ValueError(
                f"forgetting_factor is the share of the past that is kept, so {factor} would "
                f"forget nearly all at every row. Did you mean {1 - factor}?"
            )
        if check_number(self.mean_run_length, "mean_run_length") < 10:
            raise ValueError(
                f"mean_run_length must be 10 rows or more; got {self.mean_run_length}."
            )
        return Policy(
            _FAMILIES[self.family](check_n_phases(self.n_phases)),
            check_integer(self.warmup, "warmup", least=10),
            self.mean_run_length if self.detect_changes else None,
            factor,
            check_integer(self.max_models, "max_models", least=0),
        )

    def _take(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> None:
        policy, layout = self._policy(), self._layout()
        fixed = {
            name: getattr(self, name)
            for name in ("n_phases", "family", "detect_changes", "warmup", "forgetting_factor")
        } | vars(layout)
        for name in () if reset else fixed:
            if fixed[name] != self._fixed[name]:
                raise ValueError(f"{name} cannot change within a stream. Call fit to start again.")
        layout = self._layout_for(X, None if reset else getattr(self, "_training", None))
        header, variables, flags, has_unit = layout.read(X, sample_weight)
        if reset:
            self._forget()
            self._warn_of_misreads(flags, not variables[0].lower.all())
            seed = int(as_generator(self.random_state).integers(2**62))
            self._streams = [Stream(seed, next_stop=policy.warmup) for _ in variables]
            self._fixed, self._zeros_told = fixed, False
            self._training = Training((), unit=layout.time_unit if has_unit else None)
        self._check_columns(header, reset)
        self._warn_of_y(y)
        self._streams = [stream.copy() for stream in self._streams]
        self.prequential_scores_ = np.zeros(len(variables[0]))
        buffer = np.empty((min(len(variables[0]), _SLICE), 4))
        for stream, rows in zip(self._streams, variables, strict=True):
            for start in range(0, len(rows), _SLICE):
                part = slice(start, start + _SLICE)
                matrix = _as_matrix(rows[part], layout.resolution, buffer)
                self.prequential_scores_[part] += stream.take(matrix, policy)
                if not (self._zeros_told or matrix[:, 1].all()):
                    self._zeros_told = True
                    self._warn_of_zeros(None)
        self.n_samples_seen_ = self._streams[0].position

    def _publish(self) -> None:
        policy = self._policy()
        self.distributions_ = [stream.distribution(policy) for stream in self._streams]
        self.n_parameters_ = sum(map(policy.family.n_parameters, self.distributions_))
        bounds = tuple(stream.smallest / 2 for stream in self._streams)
        self._training = replace(getattr(self, "_training", Training(())), zero_bounds=bounds)

    def _started(self) -> list[Stream]:
        if not hasattr(self, "_streams"):
            check_is_fitted(self)
        return self._streams

    def _segments(self) -> list[list[Segment]]:
        check_is_fitted(self)
        return [
            [*s.closed, Segment(s.start, s.position, s.elapsed, s.model_id, distribution)]
            for s, distribution in zip(self._streams, self.distributions_, strict=True)
        ]


def _as_matrix(rows: Observations, resolution: float | None, buffer: Array) -> Array:
    rows = rows if resolution is None else rows.widened(resolution)
    matrix = buffer[: len(rows)]
    columns = (rows.lower, rows.upper, rows.entry, rows.weights)
    for j, (column, usual) in enumerate(zip(columns, (None, rows.lower, 0, 1), strict=True)):
        matrix[:, j] = usual if column is None else column
    return matrix
