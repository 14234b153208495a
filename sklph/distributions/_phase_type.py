"""The general phase-type distribution."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from .._checks import (
    as_generator,
    as_numbers,
    as_probabilities,
    check_integer,
    check_number,
    refuse_entries,
)
from .._data.empirical import Empirical
from .._kernels.fitting.canonical import canonical_form
from .._kernels.fitting.hfib import log_terms
from .._kernels.fitting.sample import Sample
from .._kernels.shared.gth import Factors
from .._typing import Array, Seed
from . import _format
from ._comparison import compare
from ._curves import LOG_TINY, Curves
from ._log_space import LogChain, log
from ._structure import acyclic_order, check_subgenerator, reachable

if TYPE_CHECKING:
    from ._cf1 import CF1

# Sampling follows each path, unless paths are longer than this on average.
_MOST_JUMPS = 200


class PhaseType(Curves):
    """The time until a continuous-time Markov chain is absorbed.

    Distributions are immutable, and have the methods of a frozen `scipy.stats` distribution.
    ``a + b`` is the sum of independent durations, and ``2.5 * a`` a change of scale.

    Parameters
    ----------
    alpha : array-like of shape (n_phases,)
        The probability of starting in each phase.
    subgenerator : array-like of shape (n_phases, n_phases)
        The rates between the phases (T). The diagonal holds minus each phase's total rate.
    exit_rates : array-like of shape (n_phases,), default=None
        The rates of absorption (xi). They are minus the row sums, so give them only if they are
        too small beside the other rates to survive that sum.

    Attributes
    ----------
    alpha, subgenerator, exit_rates : ndarray
        The representation, read-only.

    Examples
    --------
    >>> from sklph import PhaseType
    >>> d = PhaseType([1, 0], [[-2, 2], [0, -1]])
    >>> d.mean()
    1.5
    >>> d.sf([1, 2]).round(3)
    array([0.6  , 0.252])
    """

    alpha: Array
    subgenerator: Array
    exit_rates: Array
    _kind: ClassVar[str] = "PhaseType"
    _fields: ClassVar[tuple[str, ...]] = ("alpha", "subgenerator", "exit_rates")
    __array_ufunc__ = None  # so that a NumPy scalar times a distribution reaches __rmul__

    def __init__(
        self, alpha: ArrayLike, subgenerator: ArrayLike, exit_rates: ArrayLike | None = None
    ) -> None:
        start = as_probabilities(alpha, "alpha")
        self._store(start, *check_subgenerator(subgenerator, exit_rates, len(start)))

    @property
    def n_phases(self) -> int:
        """The number of phases."""
        return len(self.alpha)

    def mean(self) -> float:
        """The mean duration."""
        return self.moment(1)

    def var(self) -> float:
        """The variance of the duration."""
        return self.moment(2) - self.mean() ** 2

    def std(self) -> float:
        """The standard deviation of the duration."""
        return self.mean() * float(np.sqrt(self.scale(1 / self.mean()).var()))

    def moment(self, order: int) -> float:
        """The raw moment E[X**order]."""
        row = self.alpha
        for k in range(1, check_integer(order, "order", least=0) + 1):
            row = k * self._time_in_phases(row)
        return float(np.inf if np.isnan(row).any() else row.sum())

    def restricted_mean(self, t: ArrayLike) -> Any:
        """The mean of the durations when each is cut off at `t`: the area under `sf` up to there.

        Up to the last follow-up, censored data determines it even where it leaves the mean open.

        Parameters
        ----------
        t : float or array-like
        """
        times = as_numbers(t, "t")
        return np.minimum(self._area_to(np.maximum(times, 0)), times)[()]

    def laplace(self, s: ArrayLike) -> Any:
        """The Laplace transform E[exp(-s X)].

        It is inf where a real `s` is too negative for the mean to exist. A complex `s` gives the
        analytic continuation, as numerical inversion needs.
        """
        if np.iscomplexobj(s):
            return self._laplace(np.ravel(s)).reshape(np.shape(s))[()]
        points = as_numbers(s, "s")
        limit = -self._decay_rate() if (points < 0).any() else -np.inf
        result = np.select([points <= limit, points == np.inf], [np.inf, 0], np.nan)
        usual = (points > limit) & (points < np.inf)
        result[usual] = self._laplace(points[usual])
        return result[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Random durations: an array of this shape, or one number if `size` is None."""
        shape = np.broadcast_shapes(() if size is None else size)
        return self._draw(math.prod(shape), as_generator(random_state)).reshape(shape)[()]

    def scale(self, factor: float) -> Self:
        """The distribution of `factor` times the duration."""
        factor = check_number(factor, "factor")
        timeless = ("alpha", "weights", "shapes")
        return type(self)(
            *(v if name in timeless else v / factor for name, v in self._arrays().items())
        )

    def residual(self, age: float) -> PhaseType:
        """The distribution of the time that remains, given survival to `age`."""
        return self._started_at(self._phases_given(age))

    def to_cf1(self) -> CF1:
        """The same distribution in canonical form 1. The representation must be acyclic."""
        from ._cf1 import CF1

        # A cycle that is never entered is no obstacle.
        acyclic = not np.tril(self.subgenerator, -1).any()
        phases = np.arange(self.n_phases) if acyclic else np.flatnonzero(self._used)
        phases = phases[acyclic_order(self.subgenerator[np.ix_(phases, phases)], phases)]
        return CF1(*canonical_form(*self._restrict(phases)))

    def summary(self, durations: ArrayLike | None = None) -> pd.DataFrame:
        """Moments and quantiles, beside those of exact `durations` if they are given.

        For censored data, use the `summary` of the estimator.
        """
        if durations is None:
            return compare(self, None)
        x = as_numbers(np.atleast_1d(np.squeeze(durations)), "durations", ndim=1)
        refuse_entries(
            ~(x >= 0) | np.isinf(x), x, "durations", "it must be finite and not negative"
        )
        return compare(self, Empirical.of(x, x, np.ones(len(x)), np.empty((2, 0))))

    def to_dict(self) -> dict[str, Any]:
        """A versioned dictionary that `json` can store, and `from_dict` restores bit for bit."""
        return _format.write(self._kind, self._arrays())

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> PhaseType:
        """The distribution that `to_dict` described, of the class that it had."""
        classes: list[type[PhaseType]] = [*PhaseType.__subclasses__(), PhaseType]
        return _format.read(data, {cls._kind: cls for cls in classes})

    def __add__(self, other: PhaseType) -> PhaseType:
        from ._algebra import convolve

        return convolve(self, other) if isinstance(other, PhaseType) else NotImplemented

    def __mul__(self, factor: float) -> Self:
        return self.scale(factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self.scale(1 / check_number(divisor, "divisor"))

    def __eq__(self, other: object) -> bool:
        """Equal representations. Different ones may still have the same distribution."""
        return isinstance(other, PhaseType) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(tuple((array + 0.0).tobytes() for array in self._arrays().values()))

    def __repr__(self) -> str:
        return _format.describe(self._kind, self._arrays(), self.n_phases, self.mean())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Distributions are immutable: make a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_dict(state)))

    def _store(self, *arrays: Array) -> None:
        vars(self).update(zip(self._fields, map(frozen, arrays), strict=True))

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._fields}

    def _restrict(self, phases: Array) -> tuple[Array, Array, Array]:
        matrix = np.ascontiguousarray(self.subgenerator[np.ix_(phases, phases)])
        return self.alpha[phases], matrix, self.exit_rates[phases]

    @cached_property
    def _used(self) -> Array:
        """Which phases can be entered. A slow one that cannot would hide the true tail."""
        return reachable(self.subgenerator, self.alpha > 0)

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.subgenerator, self.exit_rates)

    @cached_property
    def _log_chain(self) -> LogChain:
        return LogChain(*self._restrict(self._used)[1:])

    def _time_in_phases(self, inflow: Array) -> Array:
        return self._factors.left(inflow)

    def _area_to(self, t: Array) -> Array:
        """The survival function over the mean is the density of a chain that starts where the
        time is spent. Its distribution function has no cancellation at any t.
        """
        times = self._time_in_phases(self.alpha)
        return times.sum() * self._started_at(times / times.sum()).cdf(t)

    def _started_at(self, alpha: Array) -> PhaseType:
        return PhaseType(alpha, self.subgenerator, self.exit_rates)

    def _time_scales(self) -> tuple[float, float]:
        longest_mean = self._factors.right(np.ones(self.n_phases))[self._used].max()
        return 1 / self.exit_rates.max(), np.e * longest_mean  # by Markov's inequality

    def _decay_rate(self) -> float:
        return float(-np.linalg.eigvals(self._restrict(self._used)[1]).real.max())

    def _phases_given(self, age: float) -> Array:
        ages = np.array([check_number(age, "age", allow_zero=True)])
        phases = np.zeros(self.n_phases)
        phases[self._used] = np.exp(self._log_chain.phases_at(self.alpha[self._used], ages)[0][0])
        return phases

    def _laplace(self, s: Array) -> Array:
        alpha, matrix, exits = self._restrict(self._used)
        result = np.empty_like(s)
        for k, point in enumerate(s):
            if np.isrealobj(s) and point >= 0:  # being killed at rate s is one more exit
                result[k] = alpha @ Factors(matrix, exits + point).right(exits)
            else:
                result[k] = alpha @ np.linalg.solve(point * np.eye(len(alpha)) - matrix, exits)
        return result

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        n, rates = self.n_phases, -self.subgenerator.diagonal()
        if self._time_in_phases(self.alpha) @ rates > max(_MOST_JUMPS, n):
            return self.isf(1 - rng.random(size))
        jumps = np.column_stack([np.maximum(self.subgenerator, 0), self.exit_rates])
        sources, targets = np.nonzero(jumps)
        # Phase i's jumps divide the stretch from i to i + 1, so one search serves all phases.
        cumulative = np.cumsum(jumps, axis=1)
        bounds = sources + (cumulative / cumulative[:, -1:])[sources, targets]
        durations, running = np.zeros(size), np.arange(size)
        phase = rng.choice(n, size, p=self.alpha)
        while len(running):
            durations[running] += rng.standard_exponential(len(running)) / rates[phase]
            spot = np.maximum(phase + rng.random(len(running)), np.nextafter(phase, n))
            phase = targets[np.searchsorted(bounds, spot)]
            running, phase = running[phase < n], phase[phase < n]
        return durations

    def _log_density(self, t: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(t, "exact")
        if deep and doubtful.any():
            phases, log_survival = self._log_chain.phases_at(self.alpha[self._used], t[doubtful])
            exits = log(self.exit_rates[self._used])
            result[doubtful] = log_survival + logsumexp(phases + exits, axis=1)
        return result

    def _log_survival(self, t: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(t, "tails")
        if deep and doubtful.any():
            result[doubtful] = self._log_chain.phases_at(self.alpha[self._used], t[doubtful])[1]
        return result

    def _log_between(self, lower: Array, upper: Array, deep: bool) -> Array:
        result, doubtful = self._sweep(lower, "intervals", upper)
        if deep and doubtful.any():
            lower, upper = lower[doubtful], upper[doubtful]
            phases, log_survival = self._log_chain.phases_at(self.alpha[self._used], lower)
            absorbed = self._log_chain.absorbed_within(upper - lower)
            result[doubtful] = log_survival + logsumexp(phases + absorbed, axis=1)
        return result

    def _far_hazard(self, t: Array) -> Array:
        phases, _ = self._log_chain.phases_at(self.alpha[self._used], t)
        return np.exp(phases) @ self.exit_rates[self._used]

    def _sweep(self, t: Array, kind: str, upper: Array | None = None) -> tuple[Array, Array]:
        """One kind of logarithm from the fast kernel, and where underflow may have spoilt it."""
        alpha, matrix, exits = self._restrict(self._used)
        unit = 2.0 ** -np.frexp(matrix.diagonal().min())[1]  # rates up to 1, by an exact scaling
        long = self._time_scales()[1]
        horizon = -2 * LOG_TINY * long  # all has underflowed by then
        rows = np.flatnonzero(t < horizon)
        rows = rows[np.argsort(t[rows])]
        columns = [t[rows] / unit, np.ones(len(rows))]
        if upper is not None:
            columns.insert(1, np.minimum(upper[rows], 2 * horizon) / unit)
        result = np.full(len(t), -np.inf)
        sample = Sample(**{kind: tuple(columns)})
        result[rows] = np.concatenate(log_terms(alpha, matrix * unit, exits * unit, sample))
        if kind == "exact":
            return result - np.log(unit), ~(result > LOG_TINY)
        return result, ~(result > LOG_TINY + np.log(long / unit))


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array
