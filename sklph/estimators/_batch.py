"""The batch estimators' common fit: summarise the data, then search and converge."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.callback import CallbackSupportMixin, with_callbacks
from sklearn.exceptions import ConvergenceWarning

from .._checks import as_generator, check_integer, check_number, check_option, warn
from .._fitting.caveats import extrapolations
from .._fitting.density import Quadrature
from .._fitting.family import Family
from .._fitting.fit import Fit, Progress, Settings, fit
from .._fitting.observations import Layout
from .._fitting.partitions import digest
from .._fitting.summary import Summary
from .._typing import Seed
from ..distributions import PhaseType
from ._base import DurationEstimator, one_or_each

# `partial_fit` searches afresh once the data has grown by this factor since the last search, or
# its mean log-likelihood has moved by this much: either may have brought a better optimum.
_GROWTH, _DRIFT = 1.2, 1e-2


class BatchEstimator(CallbackSupportMixin, DurationEstimator, ABC):
    """A subclass adds its own parameters, and says which family they describe."""

    _summarised_as: Layout

    def __init__(
        self,
        n_phases: int = 10,
        *,
        censoring: str | None = None,
        truncation: str | None = None,
        resolution: Any = None,
        time_unit: str = "s",
        tol: float = 1e-8,
        max_iter: int = 10_000,
        n_init: int | str = "auto",
        init: PhaseType | None = None,
        accelerate: bool = True,
        warm_start: bool = False,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_phases = n_phases
        self.censoring = censoring
        self.truncation = truncation
        self.resolution = resolution
        self.time_unit = time_unit
        self.tol = tol
        self.max_iter = max_iter
        self.n_init = n_init
        self.init = init
        self.accelerate = accelerate
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @abstractmethod
    def _family(self) -> Family:
        """Validate the subclass's parameters, and return the family."""

    @with_callbacks
    def fit(self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit by maximum likelihood.

        Parameters
        ----------
        X : array-like of shape (n_samples,) or (n_samples, n_columns)
            Durations, with the columns that `censoring` and `truncation` ask for. NumPy, pandas,
            polars and Dask input all work, with numbers or timedeltas.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 3 is the same as three rows.

        Returns
        -------
        self
        """
        family, settings = self._family(), self._settings()
        with self._all_or_nothing():
            self._fit_summaries(family, settings, self._summarise(X, y, sample_weight))
        return self

    @with_callbacks
    def partial_fit(
        self, X: ArrayLike, y: None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to all that was fitted so far, and fit again from the current distribution.

        Takes the same arguments as `fit`. If it fails, nothing changes.
        """
        family, settings = self._family(), self._settings()
        earlier = getattr(self, "_summaries", None)
        with self._all_or_nothing():
            summaries = self._summarise(X, y, sample_weight, earlier)
            if earlier is None:
                self._fit_summaries(family, settings, summaries)
                return self
            starts = self._current_starts(family, len(summaries))
            searched_weight, searched_score = self._last_search
            weight = summaries[0].total_weight
            if weight < _GROWTH * searched_weight and None not in starts:
                fits = self._run(family, replace(settings, n_init=1), summaries, starts, quiet=True)
                if abs(sum(f.history[-1] for f in fits) / weight - searched_score) < _DRIFT:
                    self._store(fits, summaries, searched=False)
                    return self
            self._store(self._run(family, settings, summaries, starts), summaries)
        return self

    @with_callbacks
    def fit_density(self, density: Any) -> Self:
        """Approximate a known density, by minimising the Kullback-Leibler divergence from it.

        Sets `kl_divergence_`; `log_likelihood_` is then the expected log-density of one duration.

        Parameters
        ----------
        density : frozen continuous distribution, or callable
            A function gives the density at positive times, and must integrate to 1.

        Returns
        -------
        self
        """
        family, settings = self._family(), self._settings()
        # With no sampling noise to hide them, far smaller gains still count.
        settings = replace(settings, tol=settings.tol / 100)
        quadrature = Quadrature.of(density)
        with self._all_or_nothing():
            self._fit_summaries(family, settings, [quadrature.summary()])
            for name in ("_summaries", "n_features_in_", "feature_names_in_"):
                self.__dict__.pop(name, None)
            self.kl_divergence_ = quadrature.divergence(self.distribution_)
        return self

    @with_callbacks
    def _grow(self, n_phases: int) -> Self:
        """Fit the same data with more phases. The current fit is one of the starts."""
        self.n_phases = n_phases
        family, summaries = self._family(), self._summaries
        starts = self._current_starts(family, len(summaries))
        self._store(self._run(family, self._settings(), summaries, starts), summaries)
        return self

    def _settings(self) -> Settings:
        check_option(self.accelerate, "accelerate", (True, False))
        check_option(self.warm_start, "warm_start", (True, False))
        if not (self.init is None or isinstance(self.init, PhaseType)):
            raise ValueError(f"init must be None or an sklph distribution; got {self.init!r}.")
        automatic = isinstance(self.n_init, str) and self.n_init == "auto"
        return Settings(
            check_number(self.tol, "tol", allow_zero=True),
            min(check_integer(self.max_iter, "max_iter"), 2**31 - 2),
            None if automatic else check_integer(self.n_init, "n_init, if not 'auto',"),
            bool(self.accelerate),
        )

    def _summarise(
        self, X: Any, y: Any, sample_weight: Any, earlier: list[Summary] | None = None
    ) -> list[Summary]:
        layout = self._layout()
        if earlier is not None and layout != self._summarised_as:
            raise ValueError(
                "censoring, truncation, resolution and time_unit cannot change between calls of "
                "partial_fit. Call fit to start again."
            )
        data = digest(layout, X, sample_weight)
        self._check_columns(data.header, reset=earlier is None)
        self._summarised_as = layout
        if earlier is not None:
            return [Summary.merged(pair) for pair in zip(earlier, data.summaries, strict=True)]
        self._warn_of_misreads(data.binary, y, data.summaries[0].zero_weight > 0)
        self.__dict__.pop("_summaries", None)
        return data.summaries

    def _current_starts(self, family: Family, count: int) -> list[PhaseType | None]:
        """The fitted distributions, as far as the family still holds them."""
        current = getattr(self, "distributions_", [])
        if len(current) != count:
            return [None] * count
        return [d if _misfit(family, d) is None else None for d in current]

    def _fit_summaries(self, family: Family, settings: Settings, summaries: list[Summary]) -> None:
        starts = self._current_starts(family, len(summaries)) if self.warm_start else [None]
        warm = None not in starts
        if not warm:
            if self.init is not None and (reason := _misfit(family, self.init)):
                raise ValueError(f"init does not suit this estimator: {reason}.")
            starts = [self.init] * len(summaries)
        # A start of full size is followed alone. A smaller one joins the search.
        full_size = starts[0] is not None and starts[0].n_phases == family.n_phases
        if full_size and (warm or settings.n_init is None):
            settings = replace(settings, n_init=1)
        self._store(self._run(family, settings, summaries, starts), summaries)

    def _run(
        self,
        family: Family,
        settings: Settings,
        summaries: list[Summary],
        starts: Sequence[PhaseType | None],
        quiet: bool = False,
    ) -> list[Fit]:
        rng = as_generator(self.random_state)
        pairs = list(zip(summaries, starts, strict=True))
        if quiet:
            return [fit(family, summary, settings, rng, start) for summary, start in pairs]
        n_stages = 2 + (family.effort().max_rounds if settings.n_init is None else 0)
        context = self._init_callback_context(max_subtasks=n_stages * len(pairs))
        context.call_on_fit_task_begin(estimator=self)
        fits = [
            fit(family, summary, settings, rng, start, self._progress(context, summary))
            for summary, start in pairs
        ]
        context.call_on_fit_task_end(estimator=self)
        return fits

    def _progress(self, context: Any, summary: Summary) -> Progress:
        def progress(stage: str, distribution: Callable[[], PhaseType], value: float) -> bool:
            if self.verbose:
                print(f"{stage}: log-likelihood {value:.4f}")
            task = context.subcontext(task_name=stage)
            task.call_on_fit_task_begin(estimator=self)
            return task.call_on_fit_task_end(
                estimator=self,
                reconstruction_attributes=lambda: {
                    "distributions_": [distribution()],
                    "_zero_bounds": [summary.zero_bound],
                },
            )

        return progress

    def _store(self, fits: list[Fit], summaries: list[Summary], searched: bool = True) -> None:
        warned = any(summary.zero_weight for summary in getattr(self, "_summaries", []))
        self._summaries = summaries
        self._zero_bounds = [summary.zero_bound for summary in summaries]
        self.distributions_ = [f.distribution for f in fits]
        self.log_likelihood_ = float(sum(f.history[-1] for f in fits))
        self.log_likelihood_history_ = one_or_each([f.history for f in fits])
        self.n_parameters_ = sum(f.n_parameters for f in fits)
        self.n_iter_ = max(len(f.history) for f in fits)
        self.converged_ = all(f.converged for f in fits)
        self.__dict__.pop("kl_divergence_", None)
        if searched:
            weight = summaries[0].total_weight
            self._last_search = (weight, self.log_likelihood_ / weight)

        bounds = [summary.zero_bound for summary in summaries if summary.zero_weight]
        if bounds and not warned:
            self._warn_of_zeros(float(np.min(bounds)))
        for caveat in extrapolations(summaries[0], fits[0].distribution):
            warn(caveat)
        if not self.converged_:
            warn(
                f"The fit did not converge in {self.max_iter:,} iterations. Raise max_iter or tol.",
                ConvergenceWarning,
            )


def _misfit(family: Family, distribution: PhaseType) -> str | None:
    """Why the family does not hold the distribution, if it does not."""
    try:
        family.parameters(distribution)
    except ValueError as error:
        return str(error).rstrip(".")
    return None
