"""A fit beside its data."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_option
from .._data.wrappers import final_step
from .._typing import Array
from ..distributions import PhaseType
from ..distributions._empirical import Empirical
from ..estimators._base import rows_to_score
from ._display import DATA_COLOUR, FIT_COLOUR, Display

PANELS = ("density", "survival", "hazard", "qq")
_HEAVY = 15  # log axes if the longest duration exceeds the upper quartile by this factor
_MOST_POINTS = 2000


class FitDisplay(Display):
    """Density, survival, hazard and Q-Q plots of a fit, over the data's own estimates.

    Create it with `from_estimator`. With left truncation, both are conditional on survival to the
    earliest entry.

    Attributes
    ----------
    ax_ : ndarray of Axes
    figure_ : Figure

    Examples
    --------
    >>> from sklph import CF1PhaseType
    >>> from sklph.datasets import load_danish
    >>> from sklph.plotting import FitDisplay
    >>> X = load_danish()
    >>> FitDisplay.from_estimator(CF1PhaseType().fit(X), X).ax_.shape
    (2, 2)
    """

    def __init__(self, distribution: PhaseType, data: Empirical, n_samples: float) -> None:
        self.distribution, self.data, self.n_samples = distribution, data, n_samples

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        panels: Sequence[str] = PANELS,
        log: bool | None = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator against X.

        Parameters
        ----------
        estimator : fitted estimator, Pipeline or search
        X : array-like
            Laid out as for `fit`.
        sample_weight : array-like, default=None
        panels : sequence of {"density", "survival", "hazard", "qq"}, default=all four
        log : bool, default=None
            Whether to use log axes. None does for a heavy tail.
        ax : Axes or array of Axes, default=None
        """
        estimator, X = final_step(estimator, X)
        distribution, rows = estimator.distribution_, rows_to_score(estimator, X, sample_weight)[0]
        display = cls(distribution, rows.empirical(), max(rows.total_weight(), len(rows)))
        return display.plot(ax, panels=panels, log=log)

    def plot(
        self, ax: Any = None, *, panels: Sequence[str] = PANELS, log: bool | None = None
    ) -> Self:
        """Draw the display. Arguments as for `from_estimator`."""
        panels = [panels] if isinstance(panels, str) else panels
        for panel in panels:
            check_option(panel, "A panel", PANELS)
        shape = (2, 2) if len(panels) == 4 else (1, len(panels))
        axes = np.ravel(self._axes(ax, shape, (4.4 * shape[1], 3.2 * shape[0])))
        data = self.data
        quartile = data.ppf(np.array([0.75 * (1 - data.survival[-1])]))[0]
        log = bool(data.ends[-1] > _HEAVY * quartile if log is None else log)

        end, spacing = data.ends[-1] * 1.02, np.geomspace if log else np.linspace
        start = max(data.origin, 0.8 * data.middles[data.middles > 0][0] * log)
        n_bins = int(np.clip(2 * np.cbrt(self.n_samples), 8, 60)) + 8
        # Bins that are narrower than the gaps of rounded data would be empty by turns.
        n_bins = n_bins if log else min(n_bins, max(len(data.ends) // 2, 4))
        self._times, self._edges = spacing(start, end, 500), spacing(start, end, n_bins + 1)
        self._rest = self.distribution.residual(data.origin) if data.origin else self.distribution
        for panel, each in zip(panels, axes, strict=True):
            each.set(
                xlabel="duration", **dict.fromkeys(("xscale", "yscale"), "log" if log else "linear")
            )
            getattr(self, f"_{panel}")(each)
        axes[0].legend()
        return self

    def _density(self, ax: Any) -> None:
        heights = -np.diff(self.data.sf(self._edges)) / np.diff(self._edges)
        ax.stairs(heights, self._edges, fill=True, color=DATA_COLOUR, alpha=0.5, label="data")
        self._curve(ax, self._rest.pdf, heights)
        ax.set(title="Density", ylabel="density")

    def _survival(self, ax: Any) -> None:
        data = self.data
        steps = np.unique(np.linspace(0, len(data.ends) - 1, _MOST_POINTS).astype(int))
        steps = np.union1d(steps, np.arange(len(data.ends))[-200:])  # all of the tail
        times = np.column_stack([data.starts, data.ends])[steps].ravel()
        levels = np.column_stack([np.append(1, data.survival[:-1]), data.survival])[steps].ravel()
        ax.plot([self._times[0], *times], [1, *levels], color=DATA_COLOUR, label="data")
        self._curve(ax, self._rest.sf, levels)
        ax.set(title="Survival", ylabel="probability of lasting longer")

    def _hazard(self, ax: Any) -> None:
        survival = self.data.sf(self._edges)
        known = survival[1:] > 2 / self.n_samples
        rates = np.log(survival[:-1][known] / survival[1:][known]) / np.diff(self._edges)[known]
        middles = (self._edges[:-1] + self._edges[1:])[known] / 2
        ax.plot(middles[rates > 0], rates[rates > 0], "o", ms=4, color=DATA_COLOUR, label="data")
        self._curve(ax, self._rest.hazard, rates)
        ax.set(title="Hazard", ylabel="rate of ending")

    def _qq(self, ax: Any) -> None:
        count = int(np.clip(self.n_samples, 2, _MOST_POINTS // 2))
        levels = (np.arange(count) + 0.5) / count
        if self.n_samples > count:
            from_the_top = np.unique(np.geomspace(1, self.n_samples / count, 30).astype(int))
            levels = np.append(levels[:-1], 1 - (from_the_top - 0.5) / self.n_samples)
        observed = self.data.ppf(levels)
        known = np.isfinite(observed)
        fitted = self.data.origin + self._rest.ppf(levels[known])
        ax.plot(fitted, observed[known], "o", ms=3, color=DATA_COLOUR, label="data")
        ax.plot(fitted, fitted, color=FIT_COLOUR, label="fit")
        ax.set(title="Q–Q", xlabel="fitted quantile", ylabel="data quantile")

    def _curve(self, ax: Any, function: Callable[..., Array], observed: Array) -> None:
        """The fit's curve. The data sets the range, since a fit may plunge or soar beyond it."""
        fitted = function(self._times - self.data.origin)
        ax.plot(self._times, fitted, color=FIT_COLOUR, label="fit")
        seen = observed[observed > 1e-9 * observed.max(initial=0)]
        if len(seen):
            top = max(seen.max(), min(fitted.max(), 2 * seen.max()))
            ax.set_ylim((seen.min() / 3, 2 * top) if ax.get_yscale() == "log" else (0, 1.05 * top))
