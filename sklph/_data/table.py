"""Turns whatever holds the user's data into numeric columns, or says why it cannot."""

from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._typing import Array

TIME_UNITS = ("ns", "us", "ms", "s", "m", "min", "h", "D", "W")


class Header(NamedTuple):
    labels: list[Any]  # None for a lone, unnamed column
    is_vector: bool


@dataclass(frozen=True)
class Table:
    """Numeric columns, with NaN for what is missing, and the names that errors need."""

    columns: list[Array]
    names: list[str]
    header: Header
    index: Any = None
    first_row: int = 0

    @classmethod
    def read(cls, data: Any, time_unit: str | None, name: str = "X", first_row: int = 0) -> "Table":
        """Timedeltas are converted to `time_unit`, and refused if that is None."""
        header, columns = split_columns(data, name)
        names = [
            name if label is None else f"Column {label!r} of {name}" for label in header.labels
        ]
        numbers = [_as_numeric(*pair, time_unit) for pair in zip(columns, names, strict=True)]
        index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
        return cls(numbers, names, header, index, first_row)

    def __len__(self) -> int:
        return len(self.columns[0])

    def refuse(self, faulty: Array, what: str, columns: list[int], remedy: str) -> None:
        """If any row is `faulty`, raise with the count and the first one's values in `columns`.

        `what` is a noun phrase with "{s}" where its plural ending goes.
        """
        count = int(np.count_nonzero(faulty))
        if count == 0:
            return
        row = int(np.argmax(faulty))
        place = f"row {row + self.first_row}"
        if self.index is not None and str(self.index[row]) != str(row + self.first_row):
            place += f" at index {self.index[row]}"
        values = " and ".join(f"{self.columns[j][row]:.10g}" for j in columns)
        subject = self.names[columns[0]] if len(columns) == 1 else "X"
        raise ValueError(
            f"{subject} has {count:,} {what.format(s='s' * (count > 1))} "
            f"(first: {place}, {values}). {remedy}"
        )


def split_columns(data: Any, name: str) -> tuple[Header, list[Any]]:
    """The columns of any 1-D or 2-D input."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow":
        data = data.to_pandas()
    elif library == "dask":
        data = data.compute()
    if issparse(data):
        raise TypeError(f"{name} is sparse, but durations must be dense. Call .toarray() on it.")

    if isinstance(data, pd.DataFrame):
        shape, labels = data.shape, list(data.columns)
        columns = [column for _, column in data.items()]
    elif isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        shape, labels, columns = data.shape, [getattr(data, "name", None)], [data]
    elif library == "polars" and hasattr(data, "shape"):
        series = data.get_columns() if len(data.shape) == 2 else [data]
        shape, labels = data.shape, [column.name or None for column in series]
        columns = [_from_polars(column) for column in series]
    else:
        array = _as_array(data, name)
        shape, columns = array.shape, [array] if array.ndim == 1 else list(array.T)
        labels = [None] if len(columns) == 1 else list(range(len(columns)))

    for size, noun in zip(shape, ("sample", "feature"), strict=False):
        if size == 0:
            raise ValueError(
                f"{name} is empty: it has 0 {noun}(s) (shape={shape}) while a minimum of 1 is "
                "required."
            )
    return Header(labels, len(shape) == 1), columns


def _from_polars(series: Any) -> Any:
    values, zone = series.to_numpy(), getattr(series.dtype, "time_zone", None)
    return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone) if zone else values


def _as_array(data: Any, name: str) -> Array:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.array(None), data.data)
    try:
        array = np.asarray(data)
        if isinstance(data, list | tuple) and array.dtype.kind in "mUS":
            array = np.array(data, dtype=object)  # or numbers beside them would be converted too
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a sequence or a table, but this {type(data).__name__} has "
            f"{array.ndim} dimensions."
        )
    return array


def _as_numeric(column: Any, name: str, time_unit: str | None) -> Array:
    """Plain NumPy numbers pass through as they are, so that large inputs are not copied."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return np.asarray(column)
    kind = column.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind in "biuf":
        return pd.Series(column).to_numpy(dtype=float, na_value=np.nan)
    if kind != "m":
        objects = pd.Series(column).astype(object).to_numpy()
        present = ~pd.isna(objects)
        _refuse_objects(objects, present, name)
        spans = np.array([isinstance(value, timedelta | np.timedelta64) for value in objects])
        if not spans[present].any():
            return np.where(present, objects, np.nan).astype(float)
        if not spans[present].all():
            row = np.argmax(present & ~spans)
            raise ValueError(f"{name} mixes timedeltas and numbers (first number: row {row}).")
        column = pd.to_timedelta(np.where(present, objects, np.array(None)))
    if time_unit is None:
        raise ValueError(f"{name} holds timedeltas, but must hold plain numbers.")
    return in_units(column, time_unit)


def in_units(spans: Any, time_unit: str) -> Array:
    """Timedeltas of any resolution as floats. Long ones cannot overflow on the way."""
    if isinstance(spans.dtype, pd.ArrowDtype):
        dtype = spans.dtype.numpy_dtype
        spans = spans.to_numpy(dtype=dtype, na_value=np.array("NaT", dtype=dtype)[()])
    values = np.asarray(spans)
    if np.datetime_data(values.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(f"Timedeltas of dtype {values.dtype} have no fixed length. Use days.")
    tick, wanted = np.ones(1, dtype=values.dtype)[0], pd.Timedelta(1, time_unit).to_timedelta64()
    ticks = values / tick
    return ticks / (wanted / tick) if wanted > tick else ticks * (tick / wanted)


def _refuse_objects(objects: Array, present: Array, name: str) -> None:
    for kinds, what, remedy in (
        (
            (str, bytes),
            "text value",
            "Convert them with pd.to_numeric or pd.to_timedelta; for decimal commas, read the "
            "file with decimal=','.",
        ),
        (
            (date, time, np.datetime64, pd.Period),
            "datetime",
            "A duration is the difference of two: subtract the start from the end, or use "
            "sklph.preprocessing.Durations.",
        ),
    ):
        rows = np.flatnonzero(present & [isinstance(value, kinds) for value in objects])
        if len(rows):
            # One stray word makes a whole column text: point at that one.
            words = rows[pd.isna(pd.to_numeric(objects[rows].astype(str), errors="coerce"))]
            row = words[0] if len(words) else rows[0]
            raise ValueError(
                f"{name} has {len(rows):,} {what}{'s' * (len(rows) > 1)} "
                f"({'first' if row == rows[0] else 'first that is no number'}: row {row}, "
                f"{str(objects[row])!r}). {remedy}"
            )
