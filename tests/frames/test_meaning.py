"""Columns whose meaning a careless reading would change, and the warnings about them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gp_harness.frames import Schema, UnseenValueWarning, read_labels, warn_of_leaks

ZERO = 16.0**-65


def rng():
    return np.random.default_rng(0)


def table(values):
    return pd.DataFrame({"v": values, "other": np.linspace(0, 1, len(values))})


def column(values, kind=None):
    return Schema.infer(table(values), column_kinds=kind and {"v": kind}).columns[0]


COUNTERS = {
    "from one": np.arange(1, 26),
    "falling": np.arange(400.0, 0, -1),
    "shuffled and split": rng().permutation(600)[:400] + 1000,
    "shuffled tens": 10 * rng().permutation(400),
    "rising with gaps": np.cumsum(rng().integers(1, 900, 400)),
    "a block for each site": rng().permutation(np.r_[1001:1201, 7001:7201]),
    "as text": [str(i) for i in range(400)],
    "with a blank and a repeat": [*range(400), np.nan, 7],
}
MEASUREMENTS = {
    "all distinct": rng().choice(np.arange(2000, 5000), 400, replace=False),
    "sorted costs": np.unique(rng().lognormal(11, 0.7, 400).round()),
    "sorted ages": np.sort(rng().integers(20, 90, 400)),
    "sorted fractions": np.sort(rng().random(400)),
    "times": 1_700_000_000 + 3600 * np.arange(400),
    "durations": pd.to_timedelta(np.arange(400), "D"),
}


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_is_ignored_unless_declared(name):
    assert column(COUNTERS[name]).reason == "looks like a row number"
    assert column(COUNTERS[name], "numeric").kind == "numeric"


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_stays(name):
    assert column(MEASUREMENTS[name]).kind == "numeric"


def test_a_lone_counter_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'x0' looks like a row number"):
        Schema.infer(np.arange(50)[:, None])


def leaks(X, y):
    schema = Schema.infer(X)
    warn_of_leaks(schema.features, schema.encode(X), np.asarray(y, dtype=float))


@pytest.mark.parametrize("rate", [0.5, 0.02])
@pytest.mark.parametrize(
    "leak",
    [
        lambda y, z: z + 8 * y,
        lambda y, z: z + 8 * y * np.sign(z),
        lambda y, z: np.where(y, z, np.nan),
        lambda y, z: np.where(y, "died", np.where(z > 0, "home", "care")),
    ],
)
def test_a_leak_is_named(leak, rate):
    z, y = rng().normal(size=2000), np.arange(2000) < rate * 2000
    with pytest.warns(UserWarning, match=r"determines y: 'v'\."):
        leaks(pd.DataFrame({"fair": z + 2 * y, "v": leak(y, z), "flag": z > 2}), y)


def test_a_leak_of_an_amount():
    z, noise = rng().normal(size=(2, 500))
    with pytest.warns(UserWarning, match=r"determines y: 'v'\."):
        leaks(pd.DataFrame({"baseline": z + 0.5 * noise, "v": z + 0.05 * noise}), np.exp(3 * z))


def test_a_patients_repeated_visits_are_no_leak(recwarn):
    weight, noise = rng().normal(size=(2, 300)).repeat(10, axis=1)
    leaks(pd.DataFrame({"weight": weight}), noise > 0)
    assert not recwarn


@pytest.mark.parametrize(
    "levels", [["AA", "Aa", "aa"], ["EU", "NA"], ["1", "1.0"], ["a", "a "], ["St", "St."]]
)
@pytest.mark.parametrize("group", [None, "v"])
def test_declared_levels_stay_apart(levels, group):
    X = table([*levels * 3, ""])
    for declared, kinds in ((X.astype({"v": "category"}), None), (X, {"v": "category"})):
        schema = Schema.from_dict(json.loads(json.dumps(Schema.infer(declared, group, kinds).to_dict())))
        assert schema.columns[0].levels == levels
        assert_array_equal(schema.encode(X)[:, int(bool(group))], [*[*range(len(levels))] * 3, np.nan])


def test_another_spelling_finds_a_declared_level_only_if_it_fits_one():
    schema = Schema.infer(table(pd.Categorical(["AA", "aa", "Male", "NA"])))
    with pytest.warns(UnseenValueWarning, match=r"1 row\(s\): 'Aa'"):
        encoded = schema.encode(table([" aa", "MALE", "Aa", b"NA ", "?"]))
    assert schema.columns[0].decode(encoded[:, 0]).tolist() == ["aa", "Male", None, "NA", None]


def test_tidying_does_not_wipe_out_a_column():
    assert column(["AA", "Aa", "aa", "?"]).levels == ["AA", "Aa", "aa"]
    assert column(["Rr", "rr"]).levels == ["Rr", "rr"]
    assert column(["Male", "male ", "Male", "Female"]).levels == ["Female", "Male"]


@pytest.mark.parametrize(
    "levels",
    [
        ["<5", "5-17", "18-64", "65+"],
        ["0", "1-4", "5-9", "10-14", ">=15"],
        ["under 18", "18 to 64", "65", "over 65"],
        ["(-inf, -5.0]", "(-5.0, -0.5]", "(-0.5, 2.0]", "(2.0, 100.0]", "(100.0, inf]"],
        ["Less than $5,000", "$5,000-$9,999", "$10,000-$24,999", "$25k+"],
        ["age <5", "age 5-17", "age 18+", "unknown"],
        ["2", "3+", "4-", "4", "4+", "5-", "5"],
        ["(1)", "(2)", "(3)"],
        ["1", "2", "NONE"],
        ["1", "2", "nil"],
    ],
)
def test_bands_and_grades_are_levels_in_their_natural_order(levels):
    values = levels[::-1] * 5
    assert column(values).levels == column(pd.Categorical(values)).levels == levels


def test_categories_that_no_row_has_play_no_part():
    later = pd.Categorical(["b", None, "new", "b"], categories=["unused", "new", "b", 389])
    with pytest.warns(UnseenValueWarning, match=r"1 row\(s\): 'new'\."):
        encoded = Schema.infer(table(["b", "0389", "389"])).encode(table(later))
    assert_array_equal(encoded[:, 0], [2, np.nan, -1, 2])


def test_a_new_grade_is_not_a_negative_number():
    with pytest.raises(ValueError, match="'v' is read as numeric, but holds '4-'"):
        Schema.infer(table([3, 4, 5])).encode(table(["4-"]))
    assert column([f"{i}.25-" for i in range(30)]).high <= 0


def test_a_declared_order_is_kept_in_any_container():
    order = ["none", "low", "high"]
    X = pd.DataFrame({"v": pd.Categorical(["high", "none", "low"], order, ordered=True)})
    arrow = pa.Table.from_pandas(X)
    for data in (
        X,
        X.assign(v=X["v"].cat.as_unordered()),
        arrow,
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"v": pl.Series(X["v"].tolist(), dtype=pl.Enum(order))}),
    ):
        assert Schema.infer(data).columns[0].levels == Schema.infer(data, "v").columns[0].levels == order


def test_the_zero_of_a_sas_file():
    assert column([ZERO, 0.0, 2.0], "category").levels == ["0", "2"]
    assert column([ZERO, 0.0, ZERO]).reason == "constant"
    assert Schema.infer(pd.DataFrame({"ward_id": [ZERO, 1, 2] * 9})).columns[0].levels == ["0", "1", "2"]
    assert read_labels([ZERO, 1.0], np.eye(2))[0].tolist() == [0, 1]


def test_format_1_keeps_its_rules():
    new = column([0, 2], "category")
    old = replace(new, rules=1, vocabulary=replace(new.vocabulary, exact=False))
    assert [c.encode(pd.Series([ZERO]))[0][0] for c in (new, old.from_dict(old.to_dict()))] == [0, -1]


def test_a_batch_unlike_the_training_rows():
    lab = rng().lognormal(size=400)
    X = pd.DataFrame({"lab": lab, "rare": np.where(np.arange(400) % 5 < 1, np.nan, lab)})
    schema = Schema.infer(X)
    for ordinary in (X.nlargest(6, "lab"), X[:3] * 1e3, X[:8].assign(rare=np.nan), X.mask(X > 1.5)):
        schema.encode(ordinary)
    Schema.infer(X.mask(X > 1)).encode(X * np.nan)
    with pytest.warns(UnseenValueWarning, match="'lab' is missing in .*'rare' is outside") as caught:
        schema.encode(X.assign(lab=X["lab"].mask(X.index > 100), rare=X["rare"] * 1e3))
    assert len(caught) == 1
    with pytest.warns(UnseenValueWarning, match=r"'rare' is missing in 400 of 400 rows \(20% in training"):
        schema.encode(X.assign(rare=None))


def test_records_are_a_table():
    records = [{"age": 70, "sex": "F"}, {"sex": "M", "age": 50.5}, {"sex": "F"}]
    schema = Schema.infer(records)
    assert_array_equal(schema.encode(records), [[70, 0], [50.5, 1], [np.nan, 0]])
    with pytest.raises(TypeError, match=r"Pass \[X\] if it is one record"):
        schema.encode(records[0])
    with pytest.raises(TypeError, match="row 1 is a list"):
        schema.encode([records[0], [50, "M"]])


def test_a_semicolon_file_sliced_to_nothing():
    with pytest.raises(ValueError, match=r"0 feature.*sep=';'"):
        Schema.infer(pd.DataFrame({"age;died": ["70;1", "50;0"]}).iloc[:, :-1])
