"""Messy tables give the clean table's model, through `fit` and through `predict`."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

from tests.estimator.cohorts import classifier, cohort, quick, slow_except

# What some of the files cannot say themselves.
OPTIONS = {"order": 1, "column_kinds": {"payer": "category", "icu": "category", "admitted": "date:dmy"}}


def through(table, write, read, needs="pandas", **options):
    pytest.importorskip(needs)
    buffer = io.BytesIO()
    getattr(table, write)(buffer, **{"write_index" if write == "to_stata" else "index": False})
    return read(io.BytesIO(buffer.getvalue()), **options)


def european_csv(table):
    text = table.to_csv(index=False, sep=";", decimal=",", na_rep=".", date_format="%d.%m.%Y")
    return pd.read_csv(io.BytesIO(text.encode("utf-8-sig")), sep=";", encoding="latin-1")


def typed_by_hand(table):
    lactate = [f" {value:.2f} " if value == value else "?" for value in table["lactate"]]
    odd = np.arange(len(table)) % 2 == 1
    return table.assign(
        lactate=lactate,
        ward=table["ward"].mask(odd, table["ward"].str.upper() + " ").fillna("NA"),
        payer=[f"{code:03}" for code in table["payer"]],
        admitted=table["admitted"].dt.strftime("%b %d, %Y"),
    )


def from_sas(table):
    text = {c: [s.ljust(9).encode("cp1252") for s in table[c].fillna("")] for c in ("ward", "hospital")}
    return table.assign(**text, payer=table["payer"].astype(float))


def with_clutter(table):
    n = len(table)
    return table.assign(mrn=[f"P{i}" for i in range(n)], row_id=np.arange(n), site="main", note=np.nan)


FORMS = {
    "csv": lambda t: through(t, "to_csv", pd.read_csv),
    "european csv": european_csv,
    "excel": lambda t: through(t, "to_excel", pd.read_excel, "openpyxl"),
    "arrow": lambda t: through(t, "to_parquet", pd.read_parquet, "pyarrow", dtype_backend="pyarrow"),
    "stata": lambda t: through(t.astype({"payer": int}).fillna({"ward": ""}), "to_stata", pd.read_stata),
    "polars": lambda t: through(t, "to_csv", pytest.importorskip("polars").read_csv),
    "nullable": lambda t: t.convert_dtypes(),
    "object": lambda t: t.astype(object),
    "sas": from_sas,
    "typed by hand": typed_by_hand,
    "clutter": with_clutter,
}


@pytest.fixture(scope="module")
def clean():
    return classifier(**OPTIONS).fit(*cohort(120)[:2])


@pytest.mark.parametrize("form", slow_except(FORMS, "european csv", "typed by hand", "clutter"))
def test_a_messy_table_gives_the_clean_result(form, clean, new):
    X, y, _ = cohort(120)
    expected, messy = clean.decision_function(new), FORMS[form]
    assert_array_equal(clean.decision_function(messy(new)), expected)
    model = classifier(**OPTIONS).fit(messy(X), y)
    assert_allclose(model.decision_function(messy(new)), expected, atol=1e-4)
    assert_allclose(model.decision_function(new), expected, atol=1e-4)


def test_columns_says_how_each_was_read(model):
    kinds = ["numeric", "numeric", "category", "category", "category", "date", "numeric", "group", "group"]
    assert model.columns_["kind"].tolist() == kinds
    assert model.columns_.loc["payer", "levels"] == 3
    assert model.columns_.loc["lactate", "missing"] == pytest.approx(cohort()[0]["lactate"].isna().mean())


@pytest.mark.filterwarnings("ignore:One column alone")
def test_lab_limits_and_thousands():
    values = np.random.default_rng(0).choice([0.005, 0.25, 3.5, 1200.5, 5000], 60)
    spelled = {0.005: "<0.01", 0.25: "0.25", 3.5: "3.5", 1200.5: "1,200.5", 5000: ">5,000"}
    X, text = pd.DataFrame({"lab": values}), pd.DataFrame({"lab": [spelled[v] for v in values]})
    expected = quick().fit(X, values > 1).decision_function(X)
    assert_array_equal(quick().fit(text, values > 1).decision_function(text), expected)


def test_extreme_values_keep_their_signal():
    z = np.random.default_rng(0).normal(size=(300, 4))
    X = pd.DataFrame(
        {
            "heavy": np.exp(3 * z[:, 0]),
            "infinite": np.where(abs(z[:, 1]) > 2, np.inf * z[:, 1], z[:, 1]),
            "huge": 1e300 * z[:, 2],
            "offset": 1.7e12 + z[:, 3],
        }
    )
    y = z.sum(1) > 0
    model = quick().fit(X[:200], y[:200])
    assert model.selected_features_ == list(X)
    assert roc_auc_score(y[200:], model.decision_function(X[200:])) > 0.95


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,234", "2,500"], r"'lab'.*'1,234'.*column_kinds"),
        (["01/02/2024", "03/04/2024"], r"'lab'.*'01/02/2024'.*column_kinds"),
        ([*map(str, np.arange(19) + 0.5), "clotted"], r"'lab'.*'clotted'.*column_kinds"),
    ],
)
def test_an_ambiguous_column_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(pd.DataFrame({"lab": np.resize(values, 20)}), np.arange(20) % 2)


@pytest.mark.parametrize(
    ("spoil", "mend"),
    [
        (lambda text: text.replace(",", ";"), "sep=';'"),
        (lambda text: "Admissions,,,,,,,,\n" + text, "skiprows"),
        (lambda text: text + ",,,,,,,,\n", "dropna"),
        (lambda text: text + text, "repeats the header"),
    ],
)
def test_a_misread_file_is_refused(spoil, mend):
    X = pd.read_csv(io.StringIO(spoil(cohort(40)[0].to_csv(index=False))))
    with pytest.raises(ValueError, match=mend):
        quick().fit(X, np.arange(len(X)) % 2)
