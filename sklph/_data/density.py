"""A density as a weighted sample, by double-exponential quadrature.

The tanh-sinh rule is applied to each octave of time, and a panel is halved until the rule agrees
with its coarser half. That finds jumps, kinks and narrow peaks wherever they are, at any scale.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array, Scored
from .observations import Observations
from .summary import Summary

_STEPS = np.arange(-26, 27) / 8
_PLACES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))  # from 0 to 1
_SHARES = np.pi / 8 * np.cosh(_STEPS) * _PLACES * _PLACES[::-1]

_PANEL_ERROR = 1e-12
_MASS_ERROR = 1e-4
_MOST_PANELS = 100_000


@dataclass(frozen=True)
class Quadrature:
    times: Array  # ascending
    weights: Array  # summing to 1
    log_density: Array

    @classmethod
    def of(cls, density: Any, tail: float = 1e-15) -> "Quadrature":
        """`density` is a frozen distribution or a function. The last `tail` of it is left out."""
        if hasattr(density, "pdf"):
            function, edges = _vectorised(density.pdf), _edges_from_quantiles(density)
        elif callable(density) and not hasattr(density, "pmf"):
            function = _vectorised(density)
            edges = _edges_from_scan(function)
        else:
            raise TypeError(
                "Expected a frozen continuous distribution, such as scipy.stats.lognorm(1), or a "
                f"density function; got {type(density).__name__}."
            )
        times, weights, values = _integrate(function, edges)
        mass = weights.sum()
        if abs(mass - 1) > _MASS_ERROR:
            raise ValueError(
                f"The density must integrate to 1 over the positive times, but gives {mass:.6g}. "
                "Normalise it, and move any mass below zero. If it has a very narrow peak, pass "
                "a frozen distribution, whose quantiles show where to look."
            )
        beyond = np.cumsum(weights[::-1])[::-1] / mass
        _check_mean(times * weights, beyond)
        kept = (beyond > tail) & (weights > 1e-30)
        return cls(times[kept], weights[kept] / weights[kept].sum(), np.log(values[kept] / mass))

    def summary(self) -> Summary:
        # The shortest times matter only through their total weight: no rate is that fast.
        below = np.cumsum(self.weights)
        shortest, median = self.times[np.searchsorted(below, [1e-10, 0.5])]
        times = np.maximum(self.times, max(shortest, 1e-50 * median, min(median, 1e-89)))
        return Summary.of(Observations(times, weights=self.weights), None)

    def divergence(self, distribution: Scored) -> float:
        """The Kullback-Leibler divergence from the density to the distribution."""
        return max(float(self.weights @ (self.log_density - distribution.logpdf(self.times))), 0)


def _vectorised(density: Callable[..., Any]) -> Callable[[Array], Array]:
    def one(time: float) -> float:
        try:
            return float(density(time))
        except (OverflowError, ZeroDivisionError):  # far out in a tail
            return np.nan

    def many(times: Array) -> Array:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                values = np.asarray(density(times), dtype=float).reshape(times.shape)
            except (TypeError, ValueError):
                values = np.array([one(time) for time in times.tolist()])
        if (values < -1e-12 * values.max(where=np.isfinite(values), initial=0)).any():
            at = np.nanargmin(values)
            raise ValueError(f"The density is negative: {values[at]:.6g} at {times[at]:.6g}.")
        return np.where(np.isfinite(values), np.maximum(values, 0), 0)

    return many


def check_positive(distribution: Any) -> None:
    below_zero = float(distribution.cdf(0))
    if np.isnan(below_zero):
        raise ValueError("The distribution's cdf is NaN: check its parameters.")
    if below_zero > 1e-12:
        raise ValueError(
            f"The distribution has mass {below_zero:.3g} below zero, but durations are positive. "
            "Truncate it at 0, as scipy.stats.truncnorm does."
        )


def _edges_from_quantiles(distribution: Any) -> Array:
    check_positive(distribution)
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    tails = 10.0 ** -np.arange(1, 10, 2)
    marks = np.append(quantile(np.concatenate([tails, [0.5], 1 - tails])), distribution.support())
    median = marks[len(tails)]
    octaves = median * 2.0 ** np.arange(-400, 200)
    lowest, highest = distribution.support()
    edges = np.union1d(octaves, marks)
    return edges[(edges > 0) & (edges >= lowest) & (edges <= highest) & (edges < np.inf)]


def _edges_from_scan(density: Callable[[Array], Array]) -> Array:
    """Octaves wherever a scan meets mass, from 1e-120 to 1e120; finer ones around the peak."""
    times = 2.0 ** np.arange(-400, 400, 1 / 128)
    mass = times * density(times)
    found = np.flatnonzero(mass > 1e-40 * mass.max())
    if len(found) == 0:
        return np.array([1.0, 2.0])
    peak = np.argmax(mass)
    octaves = times[max(found[0] - 128, 0) : found[-1] + 257 : 128]
    return np.union1d(octaves, times[max(peak - 64, 0) : peak + 64])


def _integrate(density: Callable[[Array], Array], edges: Array) -> tuple[Array, Array, Array]:
    """The ascending nodes, their probabilities, and the density at them."""
    lower, width = edges[:-1, None], np.diff(edges)[:, None]
    done = []
    while len(lower):
        times = lower + width * _PLACES
        values = density(times.ravel()).reshape(times.shape)
        weights = width * _SHARES * values
        error = np.abs(weights.sum(axis=1) - 2 * weights[:, ::2].sum(axis=1))
        rough = (error > _PANEL_ERROR) & (width > 1e-12 * lower)[:, 0] & (len(lower) < _MOST_PANELS)
        done.append(np.array([times[~rough], weights[~rough], values[~rough]]).reshape(3, -1))
        lower, width = lower[rough], width[rough] / 2
        lower, width = np.vstack([lower, lower + width]), np.vstack([width, width])
    nodes = np.hstack(done)
    times, weights, values = nodes[:, np.argsort(nodes[0])]
    return times, weights, values


def _check_mean(moments: Array, beyond: Array) -> None:
    """A finite mean shows as a share of it that shrinks along the tail."""
    near, far = (moments[(beyond < top) & (beyond >= top / 1e3)].sum() for top in (1e-9, 1e-12))
    if far > 0.9 * near and far > 1e-3 * moments[beyond > 1e-15].sum():
        raise ValueError(
            "The density has no finite mean, so every phase-type distribution is infinitely far "
            "from it. Truncate its tail."
        )
