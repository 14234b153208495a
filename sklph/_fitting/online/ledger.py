"""All rows of a segment, in bounded memory: what a batch fit needs of them."""

from dataclasses import dataclass, field

import numpy as np

from ..._data.gauss import rule_of_moments
from ..._data.summary import Summary, Times, without_repeats
from ..._kernels.shared.bins import bin_edges, bin_moments
from ..._kernels.streams.online_em import OUTLIER_LIMIT
from ..._typing import Array
from ..problem import merge_intervals
from . import ENTRY, LOWER, UPPER, WEIGHT

_BITS = 5  # a bin is half a standard deviation of the sharpest mode that 500 phases can make
_MOST_INTERVALS = 3000
_FORGOTTEN = 1e-12  # a share of the weight
_FEWEST_ROWS = 10  # for one of them to be an outlier


@dataclass(frozen=True)
class Bins:
    """Positive times, as moments 0 to 7 of their places in bins of equal relative width."""

    edges: Array = field(default_factory=lambda: np.empty(0))
    moments: Array = field(default_factory=lambda: np.empty((0, 8)))

    @classmethod
    def of(cls, times: Array, weights: Array) -> "Bins":
        if len(times) == 0:
            return cls()
        edges = bin_edges(times.min(), times.max(), _BITS)
        return cls(edges, bin_moments(times, weights, edges, _BITS))

    def plus(self, other: "Bins", kept: float) -> "Bins":
        """With the share `kept` of its own weight."""
        parts = [(bins, f) for bins, f in ((self, kept), (other, 1)) if len(bins.edges)]
        if not parts:
            return self
        edges = bin_edges(
            min(b.edges[0] for b, _ in parts), max(b.edges[-2] for b, _ in parts), _BITS
        )
        moments = np.zeros((len(edges) - 1, 8))
        for bins, factor in parts:
            first = np.searchsorted(edges, bins.edges[0])
            moments[first : first + len(bins.moments)] += factor * bins.moments
        moments[moments[:, 0] < _FORGOTTEN * moments[:, 0].sum()] = 0
        return Bins(edges, moments)

    def times(self) -> Times:
        return Times(*rule_of_moments(self.edges, self.moments)) if self.moments.any() else Times()


@dataclass(frozen=True)
class Ledger:
    """The longest row is held apart, so that it can be cut short while it is a lone outlier."""

    exact: Bins = field(default_factory=Bins)
    survived: Bins = field(default_factory=Bins)
    entered: Bins = field(default_factory=Bins)
    intervals: Array = field(default_factory=lambda: np.empty((3, 0)))  # lower, upper, weight
    zero_weight: float = 0
    weight: float = 0
    n_rows: int = 0
    longest: Array = field(default_factory=lambda: np.empty((0, 4)))  # that row, if there is one
    second_longest: float = 0

    def with_rows(self, rows: Array, retained: float = 1) -> "Ledger":
        """Each row keeps the share `retained` of the weight before it."""
        kept = retained ** len(rows)
        rows = np.vstack([self.longest * [1, 1, 1, kept], rows])
        if retained < 1:
            rows[len(self.longest) :, WEIGHT] *= (
                retained ** np.arange(len(rows) - len(self.longest))[::-1]
            )
        if not (counted := rows[:, WEIGHT] > _FORGOTTEN * rows[:, WEIGHT].max(initial=0)).all():
            rows = rows[counted]
        if len(rows) == 0:
            return self
        top = int(np.argmax(rows[:, LOWER]))
        longest, rows[top] = rows[top : top + 1].copy(), rows[-1]
        return self._plus(_ledger_of(rows[:-1]), kept, longest)

    def joined(self, other: "Ledger") -> "Ledger":
        return self._plus(other, 1, self.longest).with_rows(other.longest)

    def summary(self, smallest: float) -> Summary:
        """With a lone outlier cut short, as online EM would cut it."""
        whole, last = self, self.longest.copy()
        if len(last):
            limit = OUTLIER_LIMIT * self.second_longest
            if (
                last[0, LOWER] > limit > 0
                and last[0, WEIGHT] < 2
                and self.n_rows >= _FEWEST_ROWS - 1
            ):
                last[0, :WEIGHT] = limit, limit, min(last[0, ENTRY], self.second_longest)
            whole = self._plus(_ledger_of(last), 1, last[:0])
        return Summary(
            exact=whole.exact.times(),
            survived=whole.survived.times(),
            entered=whole.entered.times(),
            rounded=Times(),
            intervals=whole.intervals.T,
            resolution=None,
            zero_weight=whole.zero_weight,
            smallest=smallest,
            total_weight=whole.weight,
            n_rows=whole.n_rows,
        )

    def two_longest(self) -> tuple[float, float]:
        """With only a few rows, none counts as an outlier of them."""
        longest = float(self.longest[:, LOWER].max(initial=0)) or np.inf
        is_clear = self.n_rows >= _FEWEST_ROWS - 1 and self.second_longest > 0
        return longest, self.second_longest if is_clear else longest

    def _plus(self, other: "Ledger", kept: float, longest: Array) -> "Ledger":
        return Ledger(
            self.exact.plus(other.exact, kept),
            self.survived.plus(other.survived, kept),
            self.entered.plus(other.entered, kept),
            _bounded(np.hstack([self.intervals * [[1], [1], [kept]], other.intervals])),
            kept * self.zero_weight + other.zero_weight,
            kept * self.weight + other.weight,
            self.n_rows + other.n_rows,
            longest,
            max(self.second_longest, other.second_longest),
        )


def _ledger_of(rows: Array) -> Ledger:
    lower, upper, entry, weights = np.ascontiguousarray(rows.T)
    exact, open_ended = lower == upper, upper == np.inf

    def bins(times: Array, which: Array) -> Bins:
        which = which & (times > 0)
        return Bins.of(times, weights) if which.all() else Bins.of(times[which], weights[which])

    return Ledger(
        bins(lower, exact),
        bins(lower, open_ended),
        bins(entry, entry > 0),
        rows[~(exact | open_ended)][:, [LOWER, UPPER, WEIGHT]].T,
        zero_weight=float(weights[upper == 0].sum()),
        weight=float(weights.sum()),
        n_rows=len(rows),
        second_longest=float(lower.max(initial=0)),
    )


def _bounded(intervals: Array) -> Array:
    """Without repeats, and merged with their neighbours if there are too many."""
    if intervals.size == 0:
        return intervals
    intervals = without_repeats(intervals.T).T
    intervals = intervals[:, intervals[2] > _FORGOTTEN * intervals[2].sum()]
    return intervals if intervals.shape[1] <= _MOST_INTERVALS else merge_intervals(intervals, 5)
