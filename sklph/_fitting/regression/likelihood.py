"""The likelihood as a function of the coefficients, for a given baseline, and its maximum."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import cho_factor, cho_solve
from scipy.special import factorial

from ..._data.observations import Observations
from ..._data.summary import Summary
from ..._kernels.regression.terms import row_terms
from ..._typing import Array
from ...distributions import PhaseType
from ...distributions._phase_type import backend_of
from .design import Design

_MARGIN = 0.7  # of a table, beyond the log times that it is made for
_LONGEST_MOVE = 3  # of any row's log time, in one step
_MOST_STEPS = 100
_MOST_INTERVALS, _CELLS = (
    2000,
    24,
)  # Beyond, like intervals are merged: so many cells to a factor e.


class Curves:
    """A baseline's log density, survival and distribution function, as splines in log time."""

    def __init__(self, logarithms: Callable[[Array, bool], Array], step: float) -> None:
        self._logarithms, self._step = logarithms, step
        self._first, self._last = np.inf, -np.inf

    @classmethod
    def of(cls, baseline: PhaseType) -> "Curves":
        backend = backend_of(baseline)

        def logarithms(logs: Array, has_intervals: bool) -> Array:
            t = np.exp(logs)
            below = backend.log_between(0 * t, t, True) if has_intervals else 0 * t
            return np.array(
                [backend.log_density(t, True) + logs, backend.log_survival(t, True), below]
            )

        return cls(logarithms, min(0.05, 0.2 / np.sqrt(baseline.n_phases)))

    @classmethod
    def logistic(cls, spread: float) -> "Curves":
        """Its likelihood is concave, and no outlier pulls hard."""

        def logarithms(logs: Array, _: bool) -> Array:
            above, below = -np.logaddexp(0, logs / spread), -np.logaddexp(0, -logs / spread)
            return np.array([above + below - np.log(spread), above, below])

        return cls(logarithms, spread / 4)

    def terms(self, data: "Regression", shifts: Array) -> Array:
        """By row: the log-likelihood up to a constant, and two derivatives by the shift."""
        least, most = (data.extent[0] - shifts).min(), (data.extent[1] - shifts).max()
        if least < self._first or most > self._last:
            self._first, self._last = least - _MARGIN, most + _MARGIN
            count = int(np.clip((self._last - self._first) / self._step, 12, 20_000))
            nodes, self._spacing = np.linspace(self._first, self._last, count, retstep=True)
            values = np.maximum(self._logarithms(nodes, data.has_intervals), -1e30)
            spline = make_interp_spline(nodes, values, k=5, axis=1, check_finite=False)
            derivatives = [spline(nodes, order) for order in range(6)]
            self._cells = np.ascontiguousarray(np.stack(derivatives, -1) / factorial(range(6)))
        return row_terms(self._cells, self._first, self._spacing, data.logs, shifts)


class Point(NamedTuple):
    coefficients: Array
    value: float  # the penalised log-likelihood, up to a constant
    terms: Array


@dataclass(frozen=True)
class Regression:
    """Coefficients are those of the design. The penalty is half their quadratic form with it."""

    design: Design
    rows: Observations  # with zeros and rounded values widened
    penalty: Array

    @cached_property
    def weights(self) -> Array:
        return self.rows.all_weights

    @cached_property
    def logs(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log([self.rows.lower, self.rows.uppers, self.rows.entries])

    @cached_property
    def extent(self) -> Array:
        """Each row's least and greatest finite log time."""
        is_finite = np.isfinite(self.logs)
        least = self.logs.min(axis=0, where=is_finite, initial=np.inf)
        return np.array([least, self.logs.max(axis=0, where=is_finite, initial=-np.inf)])

    @cached_property
    def has_intervals(self) -> bool:
        return bool(((self.logs[0] < self.logs[1]) & (self.logs[1] < np.inf)).any())

    def reweighted(self, weights: Array) -> "Regression":
        return replace(self, rows=replace(self.rows, weights=weights))

    def residuals(self, coefficients: Array) -> Summary:
        """The durations on the baseline's clock."""
        return self._shifted(self.design.matrix @ coefficients)

    def held_out_residuals(self, point: Point) -> Summary:
        """Each as it would be had its row been left out, by one step of Newton's method."""
        variances = self.design.variances(np.linalg.inv(self.information(point)))
        left = np.clip(1 + variances * point.terms[2], 0.5, 1)  # 1 less the row's leverage
        pulls = np.clip(variances * point.terms[1] / left, -_LONGEST_MOVE, _LONGEST_MOVE)
        return self._shifted(self.design.matrix @ point.coefficients - pulls)

    def _shifted(self, shifts: Array) -> Summary:
        rows = self.rows.scaled(np.exp(-shifts))
        summary = Summary.of(_with_few_intervals(rows) if self.has_intervals else rows, None)
        return replace(summary, n_rows=len(rows), n_weighted=0)

    def at(self, coefficients: Array, curves: Curves) -> Point:
        terms = curves.terms(self, self.design.matrix @ coefficients)
        value = terms[0] @ self.weights - coefficients @ self.penalty @ coefficients / 2
        return Point(coefficients, float(value), terms)

    def score(self, point: Point) -> Array:
        slopes = self.weights * point.terms[1]
        return slopes @ self.design.matrix - self.penalty @ point.coefficients

    def information(self, point: Point) -> Array:
        """The observed one; or, where the likelihood is not concave, a positive stand-in."""
        matrix = self.design.gram(-self.weights * point.terms[2]) + self.penalty
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            sizes = np.abs(point.terms[2]) + 1e-6 * np.abs(point.terms[2]).mean() + 1e-12
            matrix = self.design.gram(self.weights * sizes) + self.penalty
        return matrix + np.diag(1e-12 * matrix.diagonal())  # so that rounding leaves it positive

    def maximise(self, start: Array, curves: Curves, tolerance: float) -> tuple[Point, float]:
        """By Newton's method, until a step promises less than `tolerance`. Returns the gain too."""
        point = first = self.at(start, curves)
        for _ in range(_MOST_STEPS):
            score = self.score(point)
            step = cho_solve(cho_factor(self.information(point), check_finite=False), score)
            promise = step @ score / 2
            step /= max(np.abs(self.design.matrix @ step).max() / _LONGEST_MOVE, 1)
            for _ in range(12):
                if (trial := self.at(point.coefficients + step, curves)).value >= point.value:
                    break
                step /= 3
            else:
                break
            point = trial
            if promise < tolerance:
                break
        return point, point.value - first.value


def _with_few_intervals(rows: Observations) -> Observations:
    """Intervals of like place and like relative width become their weighted mean."""
    lower, upper, weights = rows.lower, rows.uppers, rows.all_weights
    is_vague = (lower < upper) & (upper < np.inf)
    if np.count_nonzero(is_vague) <= _MOST_INTERVALS:
        return rows
    places = np.floor(_CELLS * np.log(upper[is_vague])).astype(np.intp)
    widths = np.ceil(_CELLS * lower[is_vague] / upper[is_vague]).astype(np.intp)
    cells = (places - places.min()) * (_CELLS + 1) + widths
    totals = np.bincount(cells, weights[is_vague])
    lower, upper = lower.copy(), upper.copy()
    for ends in (lower, upper):
        sums = np.bincount(cells, (weights * np.where(is_vague, ends, 0))[is_vague])
        ends[is_vague] = sums[cells] / totals[cells]
    return replace(rows, lower=lower, upper=upper)
