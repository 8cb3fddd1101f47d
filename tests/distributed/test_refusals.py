"""Inputs and set-ups that cannot work get an error that names the mend."""

import importlib
import subprocess
import sys
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest

from gp_harness import HarnessClassifier, load


@pytest.mark.slow
def test_the_core_never_imports_dask():
    code = "import sys, gp_harness; print({'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "gp_harness.distributed")
    with pytest.raises(ImportError, match=r"gp-harness\[dask\]"):
        importlib.import_module("gp_harness.distributed")


def test_no_client(fit, awkward):
    with pytest.raises(RuntimeError, match=r"no dask\.distributed Client is running"):
        fit(awkward)


def test_high_orders(fit, awkward):
    for options in ({"order": 4}, {"order": 3, "prediction": "divide"}):
        with pytest.raises(ValueError, match=r"order=\d cannot be fitted on Dask.*Use order=3"):
            fit(awkward, **options)
    with pytest.raises(ValueError, match="order=3 predicts from its training rows"):
        load(Path(__file__).parents[1] / "estimator/format1/order3.safetensors").predict(awkward)


def test_a_dask_array_for_x():
    with pytest.raises(TypeError, match="from_dask_array"):
        HarnessClassifier().fit(da.zeros((10, 2)), da.zeros(10))


CASES = {
    "other partitions": (lambda t: {"y": t["y"].repartition(npartitions=2)}, "3 partitions, but y has 2"),
    "filtered": (lambda t: {"y": t["y"][t["a"] > 0]}, r"In partition \d: X has 1000 rows, but y has"),
    "reordered": (
        lambda t: {"subjects": t["a"].map_partitions(lambda s: s[::-1])},
        "the index of subjects does not match",
    ),
    "short array": (lambda t: {"sample_weight": np.ones(5)}, "X has 3000 rows, but sample_weight has 5"),
    "no labels": (lambda t: {"y": None}, "requires y to be passed"),
    "missing label": (lambda t: {"y": t["y"].where(t["a"] < 2)}, r"In partition \d: Input y contains NaN"),
    "one class": (lambda t: {"y": t["y"] * 0}, "only one class"),
    "three classes": (lambda t: {"y": t["kind"]}, "y has 3 classes"),
    "continuous": (lambda t: {"y": t["a"]}, "continuous"),
    "negative weight": (lambda t: {"sample_weight": t["a"]}, "finite and not negative"),
    "no weight": (lambda t: {"sample_weight": t["y"] * 0}, "zero for every row"),
    "one class weighted": (lambda t: {"sample_weight": t["y"]}, "Give both classes some weight"),
    "one subject": (lambda t: {"subjects": t["y"] * 0}, "Pass each row's patient"),
    "no rows": (lambda t: {"X": t[t["a"] > 99], "y": t[t["a"] > 99]["y"]}, "X has no rows"),
}


@pytest.mark.parametrize("case", CASES)
def test_bad_labels_weights_and_subjects(client, cohort, partitioned, case):
    table, (change, message) = partitioned(cohort, [1000, 2000]), CASES[case]
    with pytest.raises(ValueError, match=message):
        HarnessClassifier(verbose=False).fit(
            **{"X": table.drop(columns="y"), "y": table["y"]} | change(table)
        )


def test_a_failed_fit_leaves_nothing_for_the_next_to_trip_on(client, fit, cohort, tmp_path):
    file = tmp_path / "rows.csv"
    cohort.assign(y=0).to_csv(file, index=False)
    table = dd.read_csv(file)
    aside = file.rename(tmp_path / "aside.csv")
    with pytest.raises(FileNotFoundError) as kept:  # as a notebook keeps its error
        fit(table)
    aside.rename(file)
    with pytest.raises(ValueError, match="one class"):
        fit(table)
    assert "rows.csv" in str(kept.value)
