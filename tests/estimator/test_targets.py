"""Labels, weights and subjects."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gp_harness import UnseenValueWarning, load
from tests.estimator.cohorts import classifier, cohort, quick, tiny


@pytest.fixture(scope="module")
def reference():
    X, y = tiny()
    return quick().fit(X, y).decision_function(X)


@pytest.mark.parametrize(
    ("labels", "dtype", "classes"),
    [
        ([-1, 1], "int8", [-1, 1]),
        ([0, 1], "float32", [0.0, 1.0]),
        ([False, True], "boolean", [False, True]),
        (["alive", "d\xe9c\xe9d\xe9"], "category", ["alive", "d\xe9c\xe9d\xe9"]),
        ([b"no ", b"yes"], object, ["no", "yes"]),
        ([Decimal(0), Decimal(1)], object, [0.0, 1.0]),
        ([dt.date(2023, 1, 1), dt.date(2024, 1, 1)], object, ["2023-01-01", "2024-01-01"]),
    ],
)
def test_any_two_labels_give_the_same_model_and_survive_saving(labels, dtype, classes, reference, tmp_path):
    X, y = tiny()
    named = pd.Series([labels[i] for i in y], dtype=dtype)
    model = quick(n_draws=0).fit(X, named)
    model.save(tmp_path / "model")
    for copy in (model, load(tmp_path / "model")):
        assert repr(copy.classes_.tolist()) == repr(classes)
        assert copy.classes_.dtype == model.classes_.dtype
        assert copy.predict(X).tolist() == [classes[int(logit > 0)] for logit in reference]
        assert copy.score(X, named) == np.mean((reference > 0) == y)
        assert_array_equal(copy.decision_function(X), reference)


def test_the_event_is_the_label_that_sorts_last(reference):
    X, y = tiny()
    model = quick().fit(X, y.map({0: "survived", 1: "died"}))
    assert model.classes_.tolist() == ["died", "survived"]
    assert_allclose(model.decision_function(X), -reference, atol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda y: {"y": y * 0}, "only one class"),
        (lambda y: {"y": np.arange(40) % 3}, "y has 3 classes"),
        (lambda y: {"y": y.mask(y.index == 3)}, "missing in 1 of 40 rows, the first at position 3"),
        (lambda y: {"y": y.map({0: "NA", 1: "EU"})}, "'NA' is taken as missing"),
        (lambda y: {"y": y[::-1]}, "index of y does not match"),
        (lambda y: {"y": y[:-1]}, "X has 40 rows, but y has 39"),
        (lambda y: {"sample_weight": -y}, "sample_weight must be finite and not negative"),
        (lambda y: {"sample_weight": y}, "positive sample_weight hold only one class"),
        (lambda y: {"sample_weight": y + 1e-60}, "positive sample_weight hold only one class"),
        (lambda y: {"sample_weight": y[::-1] + 1}, "index of sample_weight"),
        (lambda y: {"subjects": ["ann"] * 40}, "every row the same subject"),
        (lambda y: {"subjects": [None, *range(39)]}, "subjects is missing in 1 row"),
    ],
)
def test_bad_labels_weights_and_subjects(arguments, message):
    X, y = tiny()
    with pytest.raises(ValueError, match=message):
        quick().fit(X, **{"y": y} | arguments(y))


@pytest.mark.parametrize("weight", [1e-200, 1000])
def test_only_the_ratios_of_weights_matter(weight, reference):
    X, y = tiny()
    assert_array_equal(quick().fit(X, y, np.full(40, weight)).decision_function(X), reference)


@pytest.mark.parametrize("container", [pd.DataFrame, np.asarray])
def test_a_row_of_no_weight_leaves_no_trace(container, tmp_path):
    X, y, _ = cohort(60)
    X = X[["age", "ward", "hospital"]].copy()
    X.loc[50:, ["age", "ward", "hospital"]] = [500.0, "eyes", "Chur"]
    options = {"group_columns": "hospital" if container is pd.DataFrame else 2}
    model = quick(**options).fit(container(X), y, sample_weight=X.index < 50)
    model.save(tmp_path / "weighted")
    quick(**options).fit(container(X[:50]), y[:50]).save(tmp_path / "dropped")
    assert (tmp_path / "weighted").read_bytes() == (tmp_path / "dropped").read_bytes()
    with pytest.warns(UnseenValueWarning, match="'Chur'"):
        assert model.encode(container(X))[50:, 1:].eq(-1).all()


def distance(first, second, X):
    return np.sqrt(np.mean((first.decision_function(X) - second.decision_function(X)) ** 2))


def test_a_weight_of_two_is_the_row_repeated_for_the_same_subject(model, new):
    X, y, _ = cohort()
    rows = np.repeat(X.index, 1 + y)
    weighted = classifier().fit(X, y, sample_weight=1 + y)
    repeated = classifier().fit(X.loc[rows], y.loc[rows], subjects=rows)
    assert distance(weighted, repeated, new) < 0.2 < 0.5 < distance(weighted, model, new)


@pytest.mark.slow
def test_repeated_visits_are_not_new_evidence(model, new):
    X, y, _ = cohort()
    rows = np.repeat(X.index, 3)
    visits = classifier().fit(X.loc[rows], y.loc[rows], subjects=[f"P{i}" for i in rows])
    strangers = classifier().fit(X.loc[rows], y.loc[rows])
    assert distance(visits, model, new) < 0.2 < 0.5 < distance(strangers, model, new)
    std, expected = (m.decision_function(new, return_std=True)[1].mean() for m in (visits, model))
    assert std == pytest.approx(expected, rel=0.15)


@pytest.mark.slow
def test_the_papers_algorithm_takes_weights_and_subjects():
    """Weights shift the intercept, and copies of a row on both sides of a draw would reward memorising."""
    rng = np.random.default_rng(0)
    X, y, rows = rng.normal(size=(60, 5)), np.arange(60) % 2, np.repeat(np.arange(60), 3)
    X, y = X[rows], y[rows]
    apart = quick(prediction="divide").fit(X, y, sample_weight=1 + 3 * y, subjects=rows).decision_function(X)
    mixed = quick(prediction="divide").fit(X, y, sample_weight=1 + 3 * y).decision_function(X)
    assert apart.mean() == pytest.approx(np.log(4), abs=0.4)
    assert apart.std() < mixed.std() / 2
