import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gp_harness.frames import Schema


@pytest.fixture
def cohort():
    rng = np.random.default_rng(0)
    n = 40
    return pd.DataFrame(
        {
            "age": rng.normal(60, 9, n).round(1),
            "site": rng.choice(["Z\xfcrich", "Bern", "Gen\xe8ve"], n),
            "sex": pd.Series(rng.choice(["f", "m"], n)).mask(rng.random(n) < 0.2),
            "admitted": pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 400, n), "D"),
            "icu": rng.random(n) < 0.5,
            "lactate": np.where(rng.random(n) < 0.2, np.nan, rng.lognormal(size=n).round(2)),
            "stays": rng.integers(0, 5, n),
        }
    )


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def saved(table, write, read, **options):
    buffer = io.BytesIO()
    getattr(table, write)(buffer, **{"write_index" if write == "to_stata" else "index": False})
    return read(io.BytesIO(buffer.getvalue()), **options)


def polars(table, **options):
    return saved(table, "to_csv", pytest.importorskip("polars").read_csv, **options)


def sas(table):
    padded = {
        name: table[name].fillna("").map(lambda s: s.ljust(9).encode("cp1252")) for name in ("site", "sex")
    }
    return table.assign(**padded, icu=table["icu"].astype(float), stays=table["stays"].astype(float))


READERS = {
    "csv": lambda t: saved(t, "to_csv", pd.read_csv),
    "text": lambda t: saved(t, "to_csv", pd.read_csv, dtype=str, keep_default_na=False),
    "nullable": lambda t: saved(t, "to_csv", pd.read_csv, dtype_backend="numpy_nullable"),
    "arrow csv": lambda t: saved(t, "to_csv", pd.read_csv, dtype_backend="pyarrow", engine="pyarrow"),
    "decimal commas": lambda t: csv(t.to_csv(index=False, sep=";", decimal=","), sep=";"),
    "spaced": lambda t: csv(t.to_csv(index=False).replace(",", ", ")),
    "saved index": lambda t: csv(t.to_csv()),
    "trailing commas": lambda t: csv(t.to_csv(index=False, lineterminator=",,\n")),
    "mojibake": lambda t: csv(t.to_csv(index=False).encode("utf-8-sig").decode("latin-1")),
    "excel": lambda t: saved(t, "to_excel", pd.read_excel),
    "stata": lambda t: saved(t.astype({"sex": "category"}), "to_stata", pd.read_stata),
    "parquet": lambda t: saved(t, "to_parquet", pd.read_parquet),
    "arrow": lambda t: saved(
        t.astype({"sex": "category"}), "to_parquet", pd.read_parquet, dtype_backend="pyarrow"
    ),
    "arrow table": lambda t: pytest.importorskip("pyarrow").table(t),
    "polars": polars,
    "polars dates": lambda t: polars(t, try_parse_dates=True),
    "polars typed": lambda t: pytest.importorskip("polars").from_pandas(t.astype({"sex": "category"})),
    "sas": sas,
}


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_gives_the_clean_result(cohort, reader):
    table = READERS[reader](cohort)
    clean, schema = Schema.infer(cohort, "site"), Schema.infer(table, "site")
    for encoded in (clean.encode(table), schema.encode(table), schema.encode(cohort)):
        assert_array_equal(encoded, clean.encode(cohort))
    assert schema.groups[0].levels == ["Bern", "Gen\xe8ve", "Z\xfcrich"]


def test_columns_of_nulls(cohort):
    nulls = saved(
        cohort.assign(age=None, sex=None, admitted=None),
        "to_parquet",
        pd.read_parquet,
        dtype_backend="pyarrow",
    )
    assert np.isnan(Schema.infer(cohort, "site").encode(nulls, warn=False)[:, :3]).all()
    assert Schema.infer(nulls).columns[0].reason == "all missing"


MISREADS = {
    "semicolons": (lambda s: csv(s.replace(",", ";")), "sep=';'"),
    "semicolons and commas": (lambda s: csv(s.replace(",", ";").replace(".", ",", 1)), "sep=';'"),
    "tabs": (lambda s: csv(s.replace(",", "\t")), r"sep='\\t'"),
    "commas": (lambda s: csv(s, sep=";"), "sep=','"),
    "spaces": (lambda s: csv(s.replace(",", " ")), r"\\s\+"),
    "separator line": (lambda s: csv("sep=,\n" + s), "skiprows=1"),
    "title": (lambda s: csv("Cohort 2023\n" + s), "title"),
    "padded title": (lambda s: csv("Cohort 2023,,,,,,\n" + s), "title"),
    "header as a row": (lambda s: csv(s, header=None), "first row"),
    "units": (lambda s: csv(s.replace("\n", "\nyears,,,,,mmol/l,\n", 1)), "units"),
    "row as a header": (lambda s: csv(s.split("\n", 1)[1]), "no header"),
    "repeated header": (lambda s: csv(s + s), "Row 40 of X repeats the header"),
    "empty rows": (lambda s: csv(s + ",,,,,,\n" * 2), "2 empty row"),
    "dashes": (lambda s: csv(s + "-,,,,,-,-\n"), "1 empty row"),
    "total": (lambda s: csv(s + "Total,,,,,,80\n"), "summary"),
    "shifted": (lambda s: csv(s.replace("\n", ",\n").replace(",\n", "\n", 1)), "index_col=False"),
    "utf-16": (lambda s: csv(s.encode("utf-16").decode("latin-1")), "utf-16"),
}


@pytest.mark.parametrize("case", MISREADS)
def test_misread_files_are_refused(cohort, case):
    spoil, message = MISREADS[case]
    with pytest.raises(ValueError, match=message):
        Schema.infer(spoil(cohort.to_csv(index=False, lineterminator="\n")), "site")


@pytest.mark.parametrize("case", ["semicolons", "padded title", "repeated header"])
def test_misread_files_are_refused_after_fitting(cohort, case):
    spoil, message = MISREADS[case]
    with pytest.raises(ValueError, match=message):
        Schema.infer(cohort).encode(spoil(cohort.to_csv(index=False, lineterminator="\n")))


def test_unusual_but_sound_tables_are_accepted():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 4))
    for table in (
        pd.DataFrame(values, columns=["3", "1", "0", "2"]),
        pd.DataFrame(values, columns=["0.1", "0.2", "0.3", "0.4"]),
        pd.DataFrame(values, columns=["a;b;c", "weight, kg", "x|y", "2020"]),
        pd.DataFrame(values).mask(rng.random(values.shape) < 0.7),
        pd.DataFrame({"cause of death": ["heart attack at home", "stroke in the ward"]}),
        pd.DataFrame({"drugs": ["a;b", "a;c"]}),
        pd.DataFrame({"resection": ["Partial"] * 9 + ["Total"], "age": range(10)}),
    ):
        assert len(Schema.infer(table).features) == table.shape[1]


def public_file(name):
    path = Path(os.environ.get("GP_HARNESS_DATA", "")) / f"{name}.csv.gz"
    if "GP_HARNESS_DATA" not in os.environ or not path.exists():
        pytest.skip(f"{path.name} is not in the GP_HARNESS_DATA folder")
    return path


@pytest.mark.parametrize("name", ["diabetic_data", "diabetes130_cohort", "support2", "support2_cohort"])
def test_public_cohorts_read_the_same_as_text(name):
    plain, text = (pd.read_csv(public_file(name), nrows=3000, dtype=dtype) for dtype in (None, str))
    schema = Schema.infer(plain)
    assert_allclose(Schema.infer(text).encode(text), schema.encode(plain), rtol=1e-12)
    if name == "diabetic_data":
        kinds = schema.describe()["kind"][["encounter_id", "diag_1", "num_medications"]]
        assert kinds.tolist() == ["ignore", "category", "numeric"]
