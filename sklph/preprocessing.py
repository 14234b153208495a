"""From timestamps to durations."""

from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from ._checks import check_option
from ._data.table import TIME_UNITS, in_units, split_columns
from ._typing import Array

__all__ = ["Durations"]


class Durations(TransformerMixin, BaseEstimator):
    """Turns start and end timestamps into (duration, event), for ``censoring="right"``.

    A duration is elapsed time, so it is right across time zones and changes of the clock.

    Parameters
    ----------
    start, end : str or int, default=0 and 1
        The two columns, by name or by position. Other columns are ignored.
    cutoff : timestamp, default=None
        When observation stopped. A row whose end is missing, or after this, is censored here.
        Without a time zone, it is read on the clock of the start column.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "D", "W"}, default="s"
        The unit of the durations.
    timezone : str or tzinfo, default=None
        The zone of timestamps that have none. Without it, their clock is taken never to change.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklph.preprocessing import Durations
    >>> tickets = pd.DataFrame({
    ...     "opened": pd.to_datetime(["2024-03-01 08:00", "2024-03-01 20:00"]),
    ...     "closed": pd.to_datetime(["2024-03-01 09:30", None]),
    ... })
    >>> Durations("opened", "closed", cutoff="2024-03-02", time_unit="h").fit_transform(tickets)
    array([[1.5, 1. ],
           [4. , 0. ]])
    """

    def __init__(
        self,
        start: str | int = 0,
        end: str | int = 1,
        *,
        cutoff: Any = None,
        time_unit: str = "s",
        timezone: Any = None,
    ) -> None:
        self.start = start
        self.end = end
        self.cutoff = cutoff
        self.time_unit = time_unit
        self.timezone = timezone

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check X, and record its columns. Nothing is learnt from it."""
        self._durations(X)
        labels = split_columns(X, "X")[0].labels
        self.n_features_in_ = len(labels)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(label, str) for label in labels):
            self.feature_names_in_ = np.array(labels, dtype=object)
        return self

    def transform(self, X: Any) -> Array:
        """The duration of each row, and 1 if its end was observed or 0 if it is censored."""
        return self._durations(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the two output columns."""
        return np.array(["duration", "event"], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _durations(self, X: Any) -> Array:
        check_option(self.time_unit, "time_unit", TIME_UNITS)
        start, end = self._timestamps(X, self.start), self._timestamps(X, self.end)
        _refuse(start.isna(), start, "with no start", "Drop them.")
        if end.isna().all():
            end = start.where(end.notna())
        if (start.dt.tz is None) != (end.dt.tz is None):
            raise ValueError(
                "Only one of start and end has a time zone. Set timezone for the other."
            )
        _refuse(end < start, end, "with the end before the start", "Check the columns' order.")

        if self.cutoff is None:
            _refuse(end.isna(), end, "with no end", "Set cutoff, to censor them at that time.")
            return np.column_stack([in_units(end - start, self.time_unit), np.ones(len(start))])
        cutoff = self._cutoff(start.dt.tz)
        _refuse(start > cutoff, start, f"starting after the cutoff {cutoff}", "Drop them.")
        event = (end <= cutoff).to_numpy()
        ended, watched = (in_units(stop - start, self.time_unit) for stop in (end, cutoff))
        return np.column_stack([np.where(event, ended, watched), event])

    def _cutoff(self, zone: Any) -> pd.Timestamp:
        if not isinstance(self.cutoff, str | date | np.datetime64) or pd.isna(self.cutoff):
            raise ValueError(f"cutoff must be a timestamp; got {self.cutoff!r}.")
        cutoff = pd.Timestamp(self.cutoff)
        if cutoff.tz is None:
            return _localised(pd.Series([cutoff]), self.timezone or zone, "cutoff")[0]
        if zone is None:
            raise ValueError("cutoff has a time zone, but the columns have none. Set timezone.")
        return cutoff

    def _timestamps(self, X: Any, key: str | int) -> pd.Series:
        (labels, _), columns = split_columns(X, "X")
        if key in labels:
            position = labels.index(key)
        elif isinstance(key, int) and -len(labels) <= key < len(labels):
            position = key
        else:
            raise ValueError(f"X has no column {key!r}; its columns are {labels}.")
        name, column = f"Column {labels[position]!r}", pd.Series(columns[position])
        column = column.reset_index(drop=True)
        if not isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) or column.dtype.kind != "M":
            column = _from_objects(column.astype(object), name)
        return _localised(column, self.timezone, name) if column.dt.tz is None else column


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    present = column.dropna()
    for row, value in present.items():
        if not isinstance(value, date | np.datetime64):
            raise ValueError(
                f"{name} must hold timestamps, but row {row} is {value!r}. Convert it with "
                "pd.to_datetime, and give its format."
            )
    zones = {getattr(value, "tzinfo", None) for value in present}
    if None in zones and len(zones) > 1:
        raise ValueError(f"{name} mixes timestamps with and without a time zone.")
    aware = bool(zones - {None})
    stamps = pd.to_datetime(column.where(column.notna(), None), utc=aware)
    return stamps.dt.tz_convert(present.iloc[0].tzinfo) if aware else stamps


def _localised(stamps: pd.Series, zone: Any, name: str) -> pd.Series:
    result = stamps.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    what = f"where {name[0].lower()}{name[1:]} is a time that the clock in {zone} skips or repeats"
    _refuse(result.isna() & stamps.notna(), stamps, what, "Give it its UTC offset.")
    return result


def _refuse(faulty: pd.Series, values: pd.Series, what: str, remedy: str) -> None:
    if faulty.any():
        row, count = faulty.argmax(), faulty.sum()
        raise ValueError(
            f"There {'are' if count > 1 else 'is'} {count:,} row{'s' * int(count > 1)} {what} "
            f"(first: row {row}, {values[row]}). {remedy}"
        )
