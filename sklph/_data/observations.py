"""What the columns of X mean, and the validated rows that they become."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_number, check_option, warn
from .._typing import Array, Scored
from .empirical import Empirical
from .table import TIME_UNITS, Table

_FINEST_RESOLUTION = 1e-12  # relative to a duration


@dataclass(frozen=True)
class Observations:
    """Rows of one variable: each duration lies between `lower` and `upper`.

    Equal ends are an exact value, and an infinite upper end is right-censoring. None stands for
    the usual case at no cost in memory: all rows exact, all watched from 0, all of weight 1.
    """

    lower: Array
    upper: Array | None = None
    entry: Array | None = None
    weights: Array | None = None

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, rows: Any) -> "Observations":
        """Some rows, as doubles."""
        lower, *others = (
            None if column is None else column[rows].astype(float, copy=False)
            for column in (self.lower, self.upper, self.entry, self.weights)
        )
        assert lower is not None
        return Observations(lower, *others)

    @property
    def uppers(self) -> Array:
        return self.lower if self.upper is None else self.upper

    @property
    def entries(self) -> Array:
        return np.zeros(len(self)) if self.entry is None else self.entry

    @property
    def all_weights(self) -> Array:
        return np.ones(len(self)) if self.weights is None else self.weights

    def total_weight(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum(dtype=float))

    def widened(self, resolution: float | None, zero_bound: float = 0) -> "Observations":
        """Exact values as the intervals that they stand for: all of them, or only the zeros."""
        rows = self[:]
        if resolution is None and rows.lower.all():
            return rows
        upper = rows.uppers
        exact = upper == rows.lower
        if resolution is None:
            return replace(rows, upper=np.where(upper == 0, zero_bound, upper))
        longest = rows.lower.max(where=exact, initial=0)
        if longest * _FINEST_RESOLUTION > resolution:
            raise ValueError(
                f"resolution={resolution:.3g} is too fine for a double to hold beside the duration "
                f"{longest:.3g}. Leave it out, or look for a placeholder value."
            )
        earliest = 0 if rows.entry is None else rows.entry
        lower = np.where(exact, np.maximum(rows.lower - resolution / 2, earliest), rows.lower)
        return replace(rows, lower=lower, upper=np.where(exact, upper + resolution / 2, upper))

    def empirical(self) -> Empirical:
        entries = np.array([self.entries, self.all_weights])
        return Empirical.of(self.lower, self.uppers, entries[1], entries[:, entries[0] > 0])

    def log_likelihoods(self, distribution: Scored) -> Array:
        """Each row's log-density or log-probability, given survival to its entry."""
        if self.upper is None:
            result = distribution.logpdf(self.lower)
        else:
            exact, result = self.lower == self.upper, np.empty(len(self))
            result[exact] = distribution.logpdf(self.lower[exact])
            result[~exact] = distribution.log_probability(self.lower[~exact], self.upper[~exact])
        return result if self.entry is None else result - distribution.logsf(self.entry)


@dataclass(frozen=True)
class Layout:
    """The constructor arguments that say what X holds."""

    censoring: str | None = None
    truncation: str | None = None
    resolution: float | None = None
    time_unit: str = "s"

    @classmethod
    def checked(cls, censoring: Any, truncation: Any, resolution: Any, time_unit: Any) -> "Layout":
        check_option(censoring, "censoring", (None, "right", "interval"))
        check_option(truncation, "truncation", (None, "left"))
        check_option(time_unit, "time_unit", TIME_UNITS)
        if isinstance(resolution, timedelta | np.timedelta64):
            resolution = pd.Timedelta(resolution) / pd.Timedelta(1, time_unit)
        if resolution is not None:
            resolution = check_number(resolution, "resolution")
        return cls(censoring, truncation, resolution, time_unit)

    def observe(self, table: Table, sample_weight: Any = None) -> list[Observations]:
        """Validate the table, and return the rows of each variable in it."""
        weights = _read_weights(sample_weight, table)
        if self.censoring is None and self.truncation is None:
            columns = range(len(table.columns))
            return [Observations(_times(table, j), weights=weights) for j in columns]

        roles = {None: ["duration"], "right": ["duration", "event"], "interval": ["lower", "upper"]}
        expected = roles[self.censoring] + ["entry"] * (self.truncation is not None)
        if len(table.columns) != len(expected):
            raise ValueError(
                f"With censoring={self.censoring!r} and truncation={self.truncation!r}, X needs "
                f"{len(expected)} columns ({', '.join(expected)}), but it has "
                f"{len(table.columns)}. Pass them together, as in fit(df[{expected}])."
            )
        if self.censoring == "interval":
            lower, upper = _intervals(table)
        else:
            lower = upper = _times(table, 0)
            if self.censoring == "right":
                upper = np.where(_events(table), lower, np.inf)
        if self.truncation is None:
            return [Observations(lower, upper, weights=weights)]

        entry = _times(table, -1, "entry time")
        table.refuse(
            entry > np.where(np.isinf(upper), lower, upper),
            "row{s} with entry after exit",
            list(range(len(expected))),
            "Entry is the last column, on the same clock as the duration.",
        )
        return [Observations(np.maximum(lower, entry), upper, entry, weights)]

    def columns_of(self, rows: Observations) -> Array:
        """The X that `observe` would read as these rows."""
        columns = [rows.lower]
        if self.censoring is not None:
            columns.append(rows.uppers if self.censoring == "interval" else rows.uppers < np.inf)
        return np.column_stack(columns + [rows.entries] * (self.truncation is not None))


def _times(table: Table, j: int, noun: str = "duration") -> Array:
    column = table.columns[j]
    if not (column.min() >= 0 and column.max() < np.inf):
        table.refuse(np.isnan(column), f"NaN {noun}{{s}}", [j], "Drop those rows, or fill them.")
        remedy = "If the end was not seen, give the time watched and use censoring='right'."
        table.refuse(np.isinf(column), f"infinite {noun}{{s}}", [j], remedy)
        _refuse_negative(table, j, noun)
    return column


def _refuse_negative(table: Table, j: int, noun: str) -> None:
    remedy = "Negative values in data are not times: check the order of the subtraction."
    table.refuse(table.columns[j] < 0, f"negative {noun}{{s}}", [j], remedy)


def _events(table: Table) -> Array:
    events = table.columns[1]
    faulty = (events != 0) & (events != 1)
    if faulty.any():
        remedy = "The columns are duration, then event: 1 or True if observed, 0 if censored."
        if np.isin(events, (1, 2)).all():
            remedy += " If this one is coded 1/2, as in R's survival package, subtract 1."
        table.refuse(faulty, "event value{s} other than 0 and 1", [1], remedy)
    return events == 1


def _intervals(table: Table) -> tuple[Array, Array]:
    lower, upper = table.columns[:2]
    table.refuse(
        np.isnan(lower) & np.isnan(upper), "row{s} with both ends NaN", [0, 1], "Drop them."
    )
    table.refuse(np.isinf(lower), "infinite lower end{s}", [0], "For left-censoring, use 0 or NaN.")
    _refuse_negative(table, 0, "lower end")
    _refuse_negative(table, 1, "upper end")
    remedy = "The columns are lower, then upper; for right-censoring, make upper NaN or inf."
    table.refuse(upper < lower, "row{s} with upper below lower", [0, 1], remedy)
    return np.where(np.isnan(lower), 0, lower), np.where(np.isnan(upper), np.inf, upper)


def _read_weights(sample_weight: Any, table: Table) -> Array | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(table), sample_weight)
    weights = Table.read(sample_weight, None, "sample_weight", table.first_row)
    if (len(weights), len(weights.columns)) != (len(table), 1):
        raise ValueError(
            f"sample_weight has shape {np.shape(sample_weight)}, but needs one number for each "
            f"of the {len(table):,} rows of X."
        )
    column, remedy = weights.columns[0], "A weight is the number of times that its row occurred."
    if not (column.min() >= 0 and column.max() < np.inf):
        weights.refuse(~np.isfinite(column), "NaN or infinite weight{s}", [0], remedy)
        weights.refuse(column < 0, "negative weight{s}", [0], remedy)
    return column


def is_binary(column: Array) -> bool:
    """Whether a column holds nothing but 0 and 1, as event indicators do."""
    return all(((part == 0) | (part == 1)).all() for part in (column[:100], column))


def count_factor(total_weight: float, n_rows: int) -> float:
    """What makes counts of weights. Those that average under 1/2 must be shares, and not counts."""
    return n_rows / total_weight if 0 < total_weight < n_rows / 2 else 1


def warn_of_shares(total_weight: float, n_rows: int) -> None:
    if count_factor(total_weight, n_rows) != 1:
        warn(
            f"sample_weight sums to {total_weight:.6g} over {n_rows:,} rows, so the weights cannot "
            f"be counts. The data is taken to be {n_rows:,} observations. If it is more or fewer, "
            "scale the weights to sum to their number."
        )
