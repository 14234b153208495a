"""A stream with its change points."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._data.wrappers import final_step
from .._typing import Array
from ..estimators._base import rows_to_score
from ._display import DATA_COLOUR, EVENT_COLOUR, FIT_COLOUR, Display

_MOST_POINTS = 20_000


class StreamDisplay(Display):
    """A stream's durations, with each segment's model and the alarms.

    Create it with `from_estimator`.

    Parameters
    ----------
    durations : ndarray
    segments : DataFrame
    alarms : ndarray
        The estimator's ``segments_`` and ``alarms_``.

    Attributes
    ----------
    ax_ : Axes
    figure_ : Figure
    """

    def __init__(self, durations: Array, segments: pd.DataFrame, alarms: Array) -> None:
        self.durations, self.segments, self.alarms = durations, segments, alarms

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike, *, ax: Any = None) -> Self:
        """Plot an `OnlinePhaseType` over its stream.

        Parameters
        ----------
        estimator : OnlinePhaseType, or a Pipeline that ends in one
        X : array-like
            The stream, or its most recent rows.
        ax : Axes, default=None
        """
        estimator, X = final_step(estimator, X)
        rows, *others = rows_to_score(estimator, X)
        if others or len(rows) > estimator.n_samples_seen_:
            raise ValueError(
                f"X must be one variable, and at most the {estimator.n_samples_seen_:,} rows that "
                "the estimator has seen."
            )
        return cls(rows.lower, estimator.segments_, estimator.alarms_).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes, default=None
        """
        ax, end = self._axes(ax, size=(8, 3.5)), self.segments.end.iloc[-1]
        first, stride = end - len(self.durations), 1 + len(self.durations) // _MOST_POINTS
        ax.plot(np.arange(first, end, stride), self.durations[::stride], ".", ms=2, c=DATA_COLOUR)
        top, handles = ax.get_xaxis_transform(), {}
        for segment in self.segments[self.segments.end > first].itertuples():
            span = [max(segment.start, first), segment.end]
            low, median, high = segment.distribution.ppf([0.05, 0.5, 0.95])
            (handles["median"],) = ax.plot(span, [median] * 2, color=FIT_COLOUR)
            handles["5% to 95%"] = ax.fill_between(span, low, high, color=FIT_COLOUR, alpha=0.15)
            ax.text(np.mean(span), 1.01, f"model {segment.model_id}", transform=top, ha="center")
            if segment.start > first:
                handles["change point"] = ax.axvline(segment.start, color=EVENT_COLOUR)
        for alarm in self.alarms[self.alarms >= first]:
            handles["alarm"] = ax.axvline(alarm, color=EVENT_COLOUR, linestyle=":")
        ax.set(xlabel="row", ylabel="duration", yscale="log")
        ax.legend(handles.values(), handles, loc="upper left", bbox_to_anchor=(1, 1))
        return self
