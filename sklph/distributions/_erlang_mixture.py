"""Mixtures of Erlang distributions, evaluated in closed form."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincc, gammaln, poch, xlogy

from .._checks import as_probabilities, check_integer, refuse_entries
from .._kernels.fitting.erlang import log_erlang_between
from .._typing import Array
from ._log_space import log
from ._phase_type import PhaseType, frozen
from ._structure import check_rates


class ErlangMixture(PhaseType):
    """A hyper-Erlang distribution: one of several Erlang branches, chosen at random.

    With all shapes 1 it is hyperexponential. It has all the methods of `PhaseType`.

    Parameters
    ----------
    weights : array-like of shape (n_branches,)
        The probability of each branch.
    shapes : array-like of int of shape (n_branches,)
        The number of phases in each branch.
    rates : array-like of shape (n_branches,)
        The rate of each phase of a branch, so the branch's mean is shape / rate.

    Examples
    --------
    >>> from sklph import ErlangMixture
    >>> d = ErlangMixture([0.25, 0.75], [1, 4], [1, 2])
    >>> d.n_phases, d.mean()
    (5, 1.75)
    """

    weights: Array
    shapes: Array
    rates: Array
    _kind = "ErlangMixture"
    _fields = ("weights", "shapes", "rates")

    def __init__(self, weights: ArrayLike, shapes: ArrayLike, rates: ArrayLike) -> None:
        shares = as_probabilities(weights, "weights")
        sizes = check_rates(shapes, "shapes", len(shares), "weights")
        faulty = (sizes % 1 != 0) | (sizes > 1e6)
        refuse_entries(faulty, sizes, "shapes", "it must be a whole number, of at most a million")
        self._store(shares, sizes.astype(int), check_rates(rates, "rates", len(shares), "weights"))

    @property
    def n_phases(self) -> int:
        """The number of phases in all branches together."""
        return int(self.shapes.sum())

    @cached_property
    def alpha(self) -> Array:  # type: ignore[override]
        """The probability of starting in each phase."""
        return self._at_phases(np.cumsum(self.shapes) - self.shapes, self.weights)

    @cached_property
    def exit_rates(self) -> Array:  # type: ignore[override]
        """The rate of absorption from each phase."""
        return self._at_phases(np.cumsum(self.shapes) - 1, self.rates)

    @cached_property
    def subgenerator(self) -> Array:  # type: ignore[override]
        """The rates between the phases, as a dense matrix."""
        rates = np.repeat(self.rates, self.shapes)
        return frozen(np.diag((rates - self.exit_rates)[:-1], 1) - np.diag(rates))

    def moment(self, order: int) -> float:
        """The raw moment E[X**order]."""
        order = check_integer(order, "order", least=0)
        used = self.weights > 0
        with np.errstate(over="ignore"):
            means = poch(self.shapes, order) ** (1 / max(order, 1)) / self.rates
            return float(self.weights[used] @ means[used] ** order)

    def _at_phases(self, phases: Array, values: Array) -> Array:
        return frozen(np.bincount(phases, values, minlength=self.n_phases))

    def _branch_logs(self, lower: Array, upper: Array | None = None) -> Array:
        """For each branch, log(weight * density at `lower`), or of the mass up to `upper`."""
        shapes, rates = self.shapes[:, None], self.rates[:, None]
        with np.errstate(over="ignore"):
            x = np.minimum(rates * lower, 1e307)
            if upper is None:
                logs = np.log(rates) + xlogy(shapes - 1, x) - x - gammaln(shapes)
            else:
                widths = rates * (upper - lower)
                logs = np.array(list(map(log_erlang_between, self.shapes, x, widths)))
        return logs + log(self.weights)[:, None]

    def _log_density(self, t: Array, deep: bool) -> Array:
        return np.logaddexp.reduce(self._branch_logs(t))

    def _log_survival(self, t: Array, deep: bool) -> Array:
        return self._log_between(t, np.full_like(t, np.inf), deep)

    def _log_between(self, lower: Array, upper: Array, deep: bool) -> Array:
        return np.logaddexp.reduce(self._branch_logs(lower, upper))

    def _area_to(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            x = np.minimum(t[..., None] * self.rates, 1e300)
        areas = self.shapes * gammainc(self.shapes + 1, x) + x * gammaincc(self.shapes, x)
        return areas @ (self.weights / self.rates)

    def _time_scales(self) -> tuple[float, float]:
        return 1 / self.rates.max(), np.e * np.max(self.shapes / self.rates)

    def _decay_rate(self) -> float:
        return float(self.rates[self.weights > 0].min())

    def _laplace(self, s: Array) -> Array:
        used = self.weights > 0
        rates = self.rates[used]
        return (rates / (rates + s[:, None])) ** self.shapes[used] @ self.weights[used]

    def _draw(self, size: int, rng: np.random.Generator) -> Array:
        branch = rng.choice(len(self.weights), size, p=self.weights)
        return rng.standard_gamma(self.shapes[branch]) / self.rates[branch]
