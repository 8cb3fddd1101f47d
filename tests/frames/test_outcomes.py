import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from gp_harness.frames import read_labels
from gp_harness.frames.outcomes import read_amounts, read_exposure, read_survival

X = pd.DataFrame({"age": [50, 60, 70]}, index=[7, 8, 9])
TIME, EVENT = [0, 30, 1200], [1, 0, 1]
DURATIONS = [dt.timedelta(days=days) for days in TIME]


def frame(**columns):
    return pd.DataFrame(columns, index=X.index)


def records(dtype, *columns):
    return np.array(list(zip(*columns, strict=True)), dtype=dtype)


@pytest.mark.parametrize(
    "y",
    [
        TIME,
        np.array(TIME, dtype=float),
        pd.Series(TIME, X.index, dtype="Int64"),
        pd.Series(TIME, X.index, dtype="category"),
        pl.Series(TIME),
        pl.Series(DURATIONS),
        pd.to_timedelta(DURATIONS),
        [Decimal(value) for value in TIME],
        ["0", " 30 ", "1,200.0"],
        ["0,0", "30", "1.200,00"],
        ["$0", "$30", "$1200"],
    ],
)
def test_numbers_are_read_from_any_container_into_new_memory(y):
    values = read_amounts(y, X, True)
    assert (values.tolist(), values.dtype) == (TIME, np.float64)
    values[:] = -1
    assert read_amounts(y, X, False).tolist() == read_survival((y, EVENT), X)[0].tolist() == TIME


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (None, "the target y is None"),
        ([1, None, 2], "contains NaN.* 1 of 3 rows.* position 1. Drop"),
        (["1", "unknown", "2"], "contains NaN"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "contains NaN"),
        (pd.to_timedelta([1, None, 2], "D"), "contains NaN"),
        ([1, np.inf, 2], "contains infinity"),
        ([4, 4, 4], "constant: it is 4"),
        ([1, -2, 3], "cannot be negative.*-2.0 at position 1.*gaussian"),
        ([1, 2.5, 3], "cannot be fractional.*exposure"),
        (["1", "many", "3"], "'many', which is not a number"),
        (["1", ">30", "3"], "only a bound"),
        (["1 day", "2 weeks", "3"], "mixes units"),
        (["1", "1,200", "3"], "decimal mark is unclear"),
        (pd.date_range("2020", periods=3), "holds dates"),
        ([1, 2], "inconsistent numbers"),
        (pd.Series([1, 2, 3]), "index of y does not match"),
    ],
)
def test_bad_amounts_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        read_amounts(y, X, True)


def test_amounts_may_be_negative_and_fractional():
    assert read_amounts([-1.5, 0, 2], X, False).tolist() == [-1.5, 0, 2]


def test_exposure():
    assert read_exposure(None, X) is None
    assert read_exposure(2, X).tolist() == read_exposure(dt.timedelta(hours=48), X).tolist() == [2, 2, 2]
    assert read_exposure(["0.5", "1", "2"], X).tolist() == [0.5, 1, 2]
    for bad, message in [
        (0, "cannot be zero.*drop"),
        (-1, "not its logarithm"),
        (None, "exposure contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_exposure([1, bad, 2], X)


@pytest.mark.parametrize(
    "y",
    [
        frame(time=TIME, event=EVENT),
        frame(Status=[True, False, True], Follow_Up=DURATIONS),
        frame(id=[1, 2, 3], event=["Dead", "alive", "dead"], time=TIME),
        frame(readmitted=["yes", "no", "yes"], days_to_event=TIME),
        frame(death_30_days=["TRUE", "FALSE", "TRUE"], los=TIME),
        pl.DataFrame({"time": DURATIONS, "event": [True, False, True]}),
        records([("event", "?"), ("time", "f8")], EVENT, TIME),
        records([("cens", "?"), ("t.tdm", "f8")], EVENT, TIME),
        {"event": EVENT, "time": TIME},
        np.column_stack([TIME, EVENT]),
        list(zip(EVENT, TIME, strict=True)),
    ],
)
def test_survival_is_read_from_any_container(y):
    time, event = read_survival(y, X)
    assert_array_equal([time, event], [TIME, EVENT])
    assert time.dtype == event.dtype == np.float64


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIME, "both a time and an event"),
        (frame(time=TIME), "both a time and an event"),
        (frame(time=[1, -2, 3], event=EVENT), r"y\['time'\] is a time and cannot be negative"),
        (frame(time=EVENT, event=TIME), "swapped"),
        (frame(time=[2, 1, 2], status=TIME), "swapped"),
        (records([("event", "f8"), ("time", "?")], TIME, EVENT), "swapped"),
        (frame(time=TIME, status=[2, 1, 2]), r"as in R, replace it by y\['status'\] == 2"),
        (frame(time=TIME, status=[2, 2, 2]), "as in R"),
        (frame(a=TIME, b=["2", "1", "2"]), "as in R"),
        (frame(time=TIME, event=[0, 1, 2]), "Say which code is the event"),
        (frame(time=TIME, event=["relapse", "none", "x"]), r"pass y\['event'\] == 'relapse'"),
        (frame(time=TIME, censored=EVENT), "suggests that 1 means no event"),
        (frame(AVAL=TIME, CNSR=EVENT), "suggests that 1 means no event"),
        (frame(time=TIME, event=[1, None, 0]), r"y\['event'\] contains NaN"),
        (frame(time=[1, np.inf, 2], event=EVENT), "contains infinity"),
        (frame(time=pd.date_range("2020", periods=3), event=EVENT), "holds dates"),
        (frame(a=EVENT, b=EVENT), "Cannot tell which"),
        (frame(a=TIME, b=TIME), "Cannot tell which"),
        (frame(a=TIME, b=EVENT, c=EVENT), "y has 3 columns"),
        (frame(start=[0, 1, 2], time=TIME, event=EVENT), "delayed entry"),
        (frame(time=TIME, event=EVENT)[::-1], "index of y does not match"),
        (frame(time=TIME, event=EVENT)[:2], "inconsistent numbers"),
    ],
)
def test_bad_survival_rows_are_named(y, message, whole):
    with pytest.raises(ValueError, match=message):
        read_survival(y, X, whole=whole)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (frame(time=TIME, event=0), "no events"),
        (frame(time=30, event=EVENT), "constant: it is 30.*HarnessClassifier"),
        (frame(time=TIME, event=EVENT)[:1], "1 sample"),
        (frame(a=TIME, b=EVENT)[:0], "0 sample"),
    ],
)
def test_a_part_may_be_what_a_whole_table_may_not(y, message):
    assert_array_equal(np.transpose(read_survival(y, X[: len(y)], whole=False)), y)
    assert read_amounts([0] * len(y), X[: len(y)], True, whole=False).tolist() == [0] * len(y)
    with pytest.raises(ValueError, match=message):
        read_survival(y, X[: len(y)])


def test_the_classifier_sends_a_continuous_target_to_the_regressor():
    with pytest.raises(ValueError, match="use HarnessRegressor"):
        read_labels([0.5, 1.2, 3.0], X)
