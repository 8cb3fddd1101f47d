import datetime as dt
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gp_harness.frames import Schema

NAN = np.nan


def read(values, kind=None, name="v"):
    table = pd.DataFrame({name: values})
    schema = Schema.infer(table, column_kinds={name: kind} if kind else None)
    return schema.columns[0], schema.encode(table, warn=False).ravel()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([" 1.5", "2 ", "?", ".", "NA", "", "-", ".a"], [1.5, 2] + [NAN] * 6),
        (["1,5", "1,234", "1.234,5", "7"], [1.5, 1.234, 1234.5, 7]),
        (["1,234", "1,234,567", "12"], [1234, 1234567, 12]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1\xa0234,5", "2'000"], [1234.5, 2000]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1.234", "2.345"], [1.234, 2.345]),
        (["<0.01", "0.5", ">1000", "<= 3", "90+"], [0.005, 0.5, 1000, 3, 90]),
        (["$1,200.50", "(3.00)", "-$4", "\u22125", "1e3", "\uff17"], [1200.5, -3, -4, -5, 1000, 7]),
        (["12%", "7.5 %"], [12, 7.5]),
        ([f"{i}.5 kg" for i in range(5)], np.arange(5) + 0.5),
        ([b"1.5  ", b".", b"3"], [1.5, NAN, 3]),
        ([decimal.Decimal("1.5"), 2, "3", None, pd.NA], [1.5, 2, 3, NAN, NAN]),
        (pd.Series([1.5, pd.NA, None, 2], dtype=object), [1.5, NAN, NAN, 2]),
        (pd.array([1, None, 3], dtype="Int8"), [1, NAN, 3]),
        (pd.arrays.SparseArray([0.0, 0.0, 3.0]), [0, 0, 3]),
        (pd.to_timedelta(["36h", None, "2D"]), [1.5, NAN, 2]),
        (["1 days 12:00:00", "2 days"], [1.5, 2]),
        ([1.0, NAN], [1, NAN]),
    ],
)
def test_numbers(values, expected):
    column, encoded = read(values)
    assert column.kind == "numeric"
    assert_allclose(encoded, expected)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "987"], r"'v' holds '1,234'.*'numeric:\.'"),
        (["1,5", "2.5"], "'v' mixes decimal points"),
        ([*map(str, range(30)), "pending"], "'v' holds numbers.*'pending'.*'numeric'"),
        ([f"{i} {unit}" for i in range(60, 90) for unit in ("kg", "lb")], "'60 kg'"),
        ([*range(30), dt.datetime(2024, 5, 1)], "2024-05-01"),
        (["01/02/2024", "03/04/2024"], "'v' holds '01/02/2024'.*'date:dmy'"),
        (["13/02/2024", "02/13/2024"], "mixes day-first"),
        (["13/02/45", "14/02/80"], "century"),
        (["2024-01-01", "2024-01-02", "2024-02-30"], "'v'.*'2024-02-30'"),
        (["Z\ufffdrich", "Bern"], "encoding"),
    ],
)
def test_unclear_columns_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        read(values)


def test_forced_kinds():
    assert_allclose(read(["1,234", "987"], "numeric:.")[1], [1234, 987])
    assert_allclose(read(["1,234", "987"], "numeric:,")[1], [1.234, 987])
    assert_allclose(read(["007", "010", "pending"], "numeric")[1], [7, 10, NAN])
    assert_allclose(read(["01/02/1970", "02/02/1970"], "date:dmy")[1], [31, 32])
    assert_allclose(read(["01/02/1970", "02/02/1970"], "date:mdy")[1], [1, 32])
    assert_allclose(read([19700102, 19700201], "date")[1], [1, 31])
    assert read([10, 2, 2], "category")[0].levels == ["2", "10"]
    assert read([[1], [2]], "ignore")[0].kind == "ignore"
    with pytest.raises(ValueError, match="none of its values"):
        read(["a", "b"], "numeric")
    with pytest.raises(ValueError, match="1899-12-30"):
        read([45000, 45001], "date")
    with pytest.raises(ValueError, match="expected one of"):
        read([1, 2], "float")


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y:%H:%M:%S", "%B %d, %Y", "%m/%d/%Y %I:%M %p"],
)
def test_dates_in_any_spelling(form):
    dates = pd.Series(pd.to_datetime(["2024-01-02", "1999-12-31", None, "2024-02-29"]))
    column, encoded = read(dates.dt.strftime(form))
    assert_array_equal(encoded, read(dates)[1])
    assert_array_equal(column.decode(encoded), dates.to_numpy())


def test_time_zones_and_far_dates():
    zoned = pd.Series(pd.to_datetime(["1970-01-02 06:30", "1970-03-01 00:00"])).dt.tz_localize("Asia/Kolkata")
    for values in (zoned, zoned.astype(str), zoned.astype(object)):
        assert_allclose(read(values)[1], [1 + 1 / 24, 59 - 5.5 / 24])
    column, encoded = read([dt.date(2020, 1, 1), dt.date(9999, 12, 31)])
    assert str(column.decode(encoded)[1]).startswith("9999-12-31")


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        (["Male", " male", "Male", "MALE.", "Female", "?"], ["Female", "Male"]),
        (["None", ">7", "Norm", ">8"], [">7", ">8", "None", "Norm"]),
        (["ward10", "ward2"], ["ward2", "ward10"]),
        (["01234", "55455", "00501"], ["00501", "01234", "55455"]),
        (["0389", "389"], ["0389", "389"]),
        (["0", "1", "2", "refused"] * 3, ["0", "1", "2", "refused"]),
        (["2", "2+", "1"], ["1", "2", "2+"]),
        (["2011-12", "2012-13", "2010-11"], ["2010-11", "2011-12", "2012-13"]),
        (pd.Categorical([10, 2], categories=[10, 5, 2]), ["2", "10"]),
        ([True, False, None], ["False", "True"]),
        (["Z\xc3\xbcrich", "Zu\u0308rich", b"Z\xfcrich ", "S\xe3o"], ["S\xe3o", "Z\xfcrich"]),
        (["007", 7, "008"], ["007", "008"]),
        (["yes", None], ["yes"]),
    ],
)
def test_categories(values, levels):
    column, encoded = read(values)
    assert (column.kind, column.levels) == ("category", levels)
    assert set(column.decode(encoded)) - {None} == set(levels)
    assert read(values[::-1])[0].levels == levels


def test_diagnosis_codes_are_a_category():
    column, _ = read([f"{250 + i}.83" for i in range(40)] * 3 + ["V45"])
    assert (column.kind, len(column.levels)) == ("category", 41)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("v", [3] * 20, "ignore"),
        ("v", ["a", "A "] * 10, "ignore"),
        ("v", [None, "?"] * 10, "ignore"),
        ("v", [f"P{i:04}" for i in range(20)], "ignore"),
        ("encounterID", range(20), "ignore"),
        ("Unnamed: 0", range(20), "ignore"),
        ("patient_nbr", list(range(20)) * 5, "ignore"),
        ("admission_type_id", [1, 2, 7] * 9, "category"),
        ("lipid", range(20), "numeric"),
        ("number_inpatient", range(20), "numeric"),
    ],
)
def test_constants_and_identifiers(name, values, kind):
    assert read(values, name=name)[0].kind == kind


@pytest.mark.parametrize(
    ("offset", "step"), [(1.7e9, 1), (0, 1e300), (0, 1e-60), (-1e308, 1e306), (1, 1e-12)]
)
def test_information_survives_float32(offset, step):
    values = offset + step * np.arange(100.0)
    column, encoded = read(values)
    assert (np.diff(encoded.astype(np.float32)) > 0).all()
    assert_allclose(column.decode(encoded), values, rtol=1e-9, atol=step * 1e-9)


def test_outliers_and_infinities_stay_finite_and_ordered():
    _, encoded = read([-np.inf, *range(20), 1e9, 1e300, np.inf])
    assert_array_equal(encoded[1:21], np.arange(20))
    assert np.isfinite(encoded.astype(np.float32) ** 2).all()
    assert (np.diff(encoded) >= 0).all()
