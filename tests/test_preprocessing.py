import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from sklph import CF1PhaseType
from sklph.preprocessing import Durations

# Berlin's clocks went forward at 02:00 on 31 March 2024.
naive = pd.DataFrame(
    {
        "opened": pd.to_datetime(["2024-03-31 01:00", "2024-03-31 00:00", "2024-03-31 10:00"]),
        "closed": pd.to_datetime(["2024-03-31 04:00", None, "2024-04-05 00:00"]),
    },
    index=[7, 7, 3],
)
aware = naive.apply(lambda column: column.dt.tz_localize("Europe/Berlin"))
HOURS = [[2, 1], [11, 0], [2, 0]]


def durations(**parameters):
    return Durations(**{"cutoff": "2024-03-31 12:00", "time_unit": "h"} | parameters)


@pytest.mark.parametrize(
    "X",
    [
        aware,
        aware.assign(closed=aware.closed.dt.tz_convert("Asia/Tokyo").dt.as_unit("s")),
        aware.astype(object),
        aware.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas(aware),
    ],
)
def test_elapsed_time_is_right_across_a_change_of_clock(X):
    assert_array_equal(durations().fit_transform(X), HOURS)
    assert_array_equal(durations(cutoff="2024-03-31 10:00Z").fit_transform(X), HOURS)


def test_naive_timestamps():
    assert_array_equal(durations(timezone="Europe/Berlin").fit_transform(naive), HOURS)
    assert_array_equal(durations().fit_transform(naive.to_numpy()), [[3, 1], [12, 0], [2, 0]])


def test_all_ends_may_be_missing():
    assert_array_equal(
        durations().transform(aware.assign(closed=np.nan)), [[10, 0], [11, 0], [2, 0]]
    )


def test_set_output_and_pipelines():
    step = durations(start="opened", end="closed").set_output(transform="pandas")
    X = aware.assign(note="text")[["note", "closed", "opened"]]
    frame = step.fit_transform(X)
    assert (list(frame.columns), list(frame.index)) == (["duration", "event"], [7, 7, 3])
    pipeline = make_pipeline(step, CF1PhaseType(1, censoring="right")).fit(X)
    assert pipeline[-1].distribution_.mean() == pytest.approx(15, rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "X", "message"),
    [
        ({"cutoff": None}, naive, r"1 row with no end \(first: row 1.*cutoff"),
        ({"cutoff": "2024-03-31 05:00"}, naive, "starting after the cutoff .*row 2"),
        ({"cutoff": 5}, naive, "cutoff must be a timestamp"),
        ({"cutoff": "2024-03-31 12:00Z"}, naive, "cutoff has a time zone"),
        ({"cutoff": "2024-03-31 02:30"}, aware, "skips or repeats"),
        ({"start": 1, "end": 0}, naive.dropna(), "2 rows with the end before the start"),
        ({"start": 1}, naive, "no start"),
        ({"end": "finished"}, naive, "no column 'finished'"),
        ({}, naive.assign(closed=aware.closed), "Only one"),
        ({}, naive.astype(str), "'opened' must hold timestamps.*pd.to_datetime"),
    ],
)
def test_bad_timestamps(parameters, X, message):
    with pytest.raises(ValueError, match=message):
        durations(**parameters).fit(X)
