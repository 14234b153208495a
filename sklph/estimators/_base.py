"""What all estimators share: reading X, scoring it, and never being left half fitted."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import as_generator, check_integer, warn
from .._data.observations import Layout, Observations, is_binary
from .._data.table import Header, Table
from .._typing import Array, Seed
from ..distributions import PhaseType
from ..distributions._comparison import compare
from ._training import Training, migrate


class DurationEstimator(DensityMixin, BaseEstimator):
    """A density estimator for durations. Several plain columns are independent variables."""

    censoring: str | None
    truncation: str | None
    resolution: Any
    time_unit: str
    random_state: Seed

    distributions_: list[PhaseType]
    n_parameters_: int
    _training: Training

    @property
    def distribution_(self) -> PhaseType:
        """The fitted distribution."""
        check_is_fitted(self)
        if len(self.distributions_) > 1:
            raise AttributeError(
                f"X had {len(self.distributions_)} columns, which were fitted as independent "
                "variables: see distributions_. If they describe one variable, say how with "
                "censoring or truncation."
            )
        return self.distributions_[0]

    def score_samples(self, X: ArrayLike) -> Array:
        """The log-likelihood of each row: a log-density, or a log-probability if it is censored.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_columns)
            Laid out as for `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return self._score_rows(rows_to_score(self, X))

    def score(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean log-likelihood of the rows of X. Higher is better; `y` is ignored."""
        total, count = self._total(X, sample_weight)
        return total / count

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Akaike's information criterion on X. Lower is better."""
        return criteria(self.n_parameters_, *self._total(X, sample_weight))["aic"]

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The Bayesian information criterion on X, where weights count as rows. Lower is better."""
        return criteria(self.n_parameters_, *self._total(X, sample_weight))["bic"]

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Random durations from the fit, with no censoring or truncation.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, RandomState or Generator, default=None
            None uses the estimator's own `random_state`.

        Returns
        -------
        ndarray of shape (n_samples, n_variables)
        """
        check_is_fitted(self)
        count = check_integer(n_samples, "n_samples")
        rng = as_generator(self.random_state if random_state is None else random_state)
        return np.column_stack([d.rvs(count, rng) for d in self.distributions_])

    def summary(
        self, X: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> pd.DataFrame:
        """The fit's moments and quantiles, beside the data's.

        The data's come from the Kaplan-Meier or Turnbull estimate, and are NaN where censoring
        hides them. With left truncation, both are conditional on survival to the earliest entry.

        Parameters
        ----------
        X : array-like, default=None
            None is the training data of a batch estimator; past 16,384 distinct values its
            quantiles are then within about 0.5%.
        sample_weight : array-like, default=None
        """
        distribution = self.distribution_
        kept = self._training.summaries if X is None else rows_to_score(self, X, sample_weight)
        return compare(distribution, kept[0].empirical() if kept else None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "distributions_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate(type(self), state))

    def _layout(self) -> Layout:
        return Layout.checked(self.censoring, self.truncation, self.resolution, self.time_unit)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo every assignment if the block fails. It must not change attributes in place."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            # scikit-learn still needs its callback state, to close progress bars.
            before |= {name: value for name, value in vars(self).items() if "_callback" in name}
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def _forget(self) -> None:
        """Become unfitted."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_training"]:
            delattr(self, name)

    def _check_columns(self, header: Header, reset: bool) -> None:
        """Record, or compare, the number and the names of the columns."""
        labels, is_vector = header
        if not reset and len(labels) == 1:
            if self.n_features_in_ == 1 and (is_vector or not hasattr(self, "feature_names_in_")):
                return  # A Series and a one-column frame are the same thing here.
            if is_vector:
                raise ValueError(
                    f"X is 1-D, but the fit had {self.n_features_in_} columns. Reshape your data "
                    "to have the same ones."
                )
        stand_in: Any = np.empty((1, len(labels)))
        if not is_vector and any(isinstance(label, str) for label in labels):
            stand_in = pd.DataFrame(stand_in, columns=labels)
        validate_data(self, stand_in, reset=reset, skip_check_array=True)

    def _warn_of_misreads(self, binary: Sequence[bool], y: Any, has_zeros: bool) -> None:
        """Event indicators in the wrong place would silently be taken as durations, or ignored."""
        if self.censoring is not None:
            return
        call = f"{type(self).__name__}(censoring='right').fit(df[['duration', 'event']])"
        if any(binary) and (len(binary) > 1 or has_zeros):
            warn(
                f"Column {list(binary).index(True)} of X holds only 0 and 1, and is fitted as "
                f"times. If it marks events, call {call}."
            )
        elif y is not None and _marks_events(y):
            warn(f"y holds only 0 and 1, but y is ignored. If it marks events, call {call}.")

    def _warn_of_zeros(self, bound: float | None) -> None:
        value = "" if bound is None else f"{bound:.6g}, "
        warn(
            "X has durations of exactly 0, which would make the likelihood unbounded. They count "
            f"as left-censored at {value}half the smallest positive duration. If the data "
            "is rounded, set resolution."
        )

    def _score_rows(self, variables: list[Observations]) -> Array:
        first, *others = map(Observations.log_likelihoods, variables, self.distributions_)
        return sum(others, first)

    def _total(self, X: Any, sample_weight: Any) -> tuple[float, float]:
        """The weighted log-likelihood, and the total weight."""
        variables = rows_to_score(self, X, sample_weight)
        scores, weights = self._score_rows(variables), variables[0].weights
        if weights is None:
            return float(scores.sum()), len(scores)
        if not weights.any():
            raise ValueError("sample_weight is zero in every row. At least one must be positive.")
        return float(scores[weights > 0] @ weights[weights > 0]), float(weights.sum())


def rows_to_score(
    estimator: DurationEstimator, X: Any, sample_weight: Any = None
) -> list[Observations]:
    """Each variable's rows as the fitted estimator reads them, with zeros and rounding widened."""
    check_is_fitted(estimator)
    return _read(estimator, X, sample_weight, estimator._layout().resolution)


def rows_on_grid(estimator: DurationEstimator, X: Any, sample_weight: Any) -> Observations:
    """The rows of the one variable, widened by any grid that the fit has found."""
    check_is_fitted(estimator)
    step = estimator._layout().resolution or getattr(estimator, "resolution_", None)
    return _read(estimator, X, sample_weight, step)[0]


def _read(
    estimator: DurationEstimator, X: Any, sample_weight: Any, resolution: float | None
) -> list[Observations]:
    layout = estimator._layout()
    table = Table.read(X, layout.time_unit)
    if hasattr(estimator, "n_features_in_"):
        estimator._check_columns(table.header, reset=False)
    variables = layout.observe(table, sample_weight)
    if len(variables) != len(estimator.distributions_):
        raise ValueError(
            f"X holds {len(variables)} variables, but {len(estimator.distributions_)} were fitted."
        )
    pairs = zip(variables, estimator._training.zero_bounds, strict=True)
    return [rows.widened(resolution, bound) for rows, bound in pairs]


def layout_of(estimator: DurationEstimator) -> Layout:
    return estimator._layout()


def training_of(estimator: DurationEstimator) -> Training:
    check_is_fitted(estimator)
    return estimator._training


def criteria(n_parameters: float, log_likelihood: float, total_weight: float) -> dict[str, float]:
    return {
        "aic": 2 * n_parameters - 2 * log_likelihood,
        "bic": float(np.log(total_weight)) * n_parameters - 2 * log_likelihood,
    }


def one_or_each(values: list[Any]) -> Any:
    """A fitted attribute: the value itself for one variable, a list for several."""
    return values[0] if len(values) == 1 else values


def _marks_events(y: Any) -> bool:
    try:
        return is_binary(Table.read(y, None, "y").columns[0])
    except (TypeError, ValueError):
        return False
