"""A prior that holds a fit where the data cannot.

It is made of pseudo-rows: weighted quantiles of the named laws that fit the data, each law in
proportion to its likelihood. As rows of the summary, they need nothing of the E-steps.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from .._typing import Array
from ..distributions import PhaseType
from .blend import blend
from .laws import FittedLaw, fit_laws
from .problem import Problem
from .residuals import misfit
from .summary import Times

_SCORES = np.linspace(-3, 3, 25)  # the quantiles, as normal scores
_SHARES = softmax(-(_SCORES**2) / 2)
_USUAL_MISFIT = 0.6  # a law that is true seldom has more
_LEAST_TRUST = 0.05


@dataclass(frozen=True)
class Prior:
    """In the data's unit of time."""

    data: Problem
    laws: list[FittedLaw]
    rows: Times
    longest_rest: float  # the most that a duration may have left on average, past the longest

    @classmethod
    def of(cls, data: Problem, n_rows: float) -> "Prior":
        """`n_rows` rows' worth, or less as far as the data contradicts the laws."""
        laws = fit_laws(data)
        shares = softmax([data.count * law.value for law in laws])
        evidence = data.count * misfit(data.terms(3), laws[np.argmax(shares)].sf)
        trust = max((_USUAL_MISFIT / max(evidence, _USUAL_MISFIT)) ** 2, _LEAST_TRUST)

        times = np.concatenate([law.quantiles(_SCORES) for law in laws])
        weights = np.outer(shares * (shares > 0.01), _SHARES).ravel()[np.argsort(times)]
        times = np.sort(times)
        # A law that straddles modes far apart has tails that nothing supports.
        kept = (weights > 0) & (times > data.times[0] / 100)
        kept &= np.cumsum(weights * times) <= _largest_mean(data)
        rows = Times.of(times[kept], weights[kept] * n_rows * trust)
        return cls(data, laws, rows, (1 + 3 * trust) * data.longest)

    def resampled(self, rng: np.random.Generator) -> "Prior":
        """With random weights, as the data's have in a bootstrap."""
        weights = rng.standard_gamma(self.rows.weights) + 1e-3 * self.rows.weights
        return replace(self, rows=replace(self.rows, weights=weights))

    def problem(self) -> Problem:
        """The data and the pseudo-rows together."""
        summary, scale = self.data.summary, self.data.scale
        exact = Times.merged([summary.exact, Times(self.rows.times * scale, self.rows.weights)])
        total = summary.total_weight + float(self.rows.weights.sum())
        return Problem(replace(summary, exact=exact, total_weight=total), scale)

    def reined(self, fit: PhaseType) -> tuple[Array, Array] | None:
        """If the fit has a share that lasts far too long: a sample of it with that cut short."""
        if len(self.data.summary.survived.times) == 0:
            return None
        longest, mean = self.data.longest, fit.mean()
        if fit.restricted_mean(longest) + fit.sf(longest) * self.longest_rest > 0.95 * mean:
            return None
        return blend([fit], np.ones(1), self.data, self.longest_rest, 4 * fit.n_phases)


def _largest_mean(data: Problem) -> float:
    """The mean that the pseudo-rows may have: the data's, or more if censoring may hide some."""
    ended = data.summary.n_events / data.summary.total_weight
    return data.mean / ended * (1.2 + 5 * (1 - ended))
