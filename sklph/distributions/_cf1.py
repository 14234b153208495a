"""Canonical form 1 of the acyclic phase-type distributions."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_probabilities, refuse_entries
from .._typing import Array
from ._phase_type import PhaseType, frozen
from ._structure import check_rates


class CF1(PhaseType):
    """A chain of phases with ascending rates, entered anywhere and left at its end.

    Every acyclic phase-type distribution has this form (Cumani, 1982), with 2n - 1 parameters.
    It has all the methods of `PhaseType`.

    Parameters
    ----------
    alpha : array-like of shape (n_phases,)
        The probability of starting in each phase.
    rates : array-like of shape (n_phases,)
        The rate of moving on from each phase, in ascending order.

    Examples
    --------
    >>> from sklph import CF1
    >>> CF1([0.5, 0.5], [1, 4]).mean()
    0.75
    """

    rates: Array
    _kind = "CF1"
    _fields = ("alpha", "rates")

    def __init__(self, alpha: ArrayLike, rates: ArrayLike) -> None:
        start = as_probabilities(alpha, "alpha")
        values = check_rates(rates, "rates", len(start), "alpha")
        refuse_entries(
            np.diff(values, prepend=0) < 0,
            values,
            "rates",
            "the rates of a CF1 must not decrease. PhaseType(...).to_cf1() converts any chain",
        )
        self._store(start, values)

    @cached_property
    def subgenerator(self) -> Array:  # type: ignore[override]
        """The rates between the phases, as a dense matrix."""
        return frozen(np.diag(self.rates[:-1], 1) - np.diag(self.rates))

    @cached_property
    def exit_rates(self) -> Array:  # type: ignore[override]
        """The rate of absorption from each phase."""
        return frozen(np.append(np.zeros(self.n_phases - 1), self.rates[-1]))

    def to_cf1(self) -> CF1:
        """This distribution."""
        return self

    def residual(self, age: float) -> CF1:
        """The distribution of the time that remains, given survival to `age`."""
        return self._started_at(self._phases_given(age))

    @cached_property
    def _used(self) -> Array:
        return np.cumsum(self.alpha) > 0

    def _time_in_phases(self, inflow: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.cumsum(inflow) / self.rates

    def _started_at(self, alpha: Array) -> CF1:
        return CF1(alpha, self.rates)

    def _time_scales(self) -> tuple[float, float]:
        return 1 / self.rates[-1], np.e * np.sum(1 / self.rates[self._used])

    def _decay_rate(self) -> float:
        return float(self.rates[self._used][0])

    def _laplace(self, s: Array) -> Array:
        result = np.zeros_like(s)
        for start, rate in zip(self.alpha[self._used], self.rates[self._used], strict=True):
            result = (result + start) * rate / (rate + s)
        return result

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        if size < 50:  # as a simulator asks for them: a loop over the phases would dominate
            reach = np.cumsum(self.alpha)
            visited = rng.random((size, 1)) < reach / reach[-1]
            return (rng.standard_exponential(visited.shape) * visited) @ (1 / self.rates)
        durations = np.zeros(size)
        started = np.cumsum(rng.multinomial(size, self.alpha))
        for count, rate in zip(started, self.rates, strict=True):
            durations[:count] += rng.standard_exponential(count) / rate
        return rng.permutation(durations)
