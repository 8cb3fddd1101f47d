import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from gp_harness.datasets import simulate


@pytest.fixture(scope="module")
def cohort():
    return simulate(3, 25_000)


def test_layout_follows_the_paper(cohort):
    assert list(cohort.X) == [f"x{j}" for j in range(1, 101)] + ["group"]
    assert (pd.crosstab(cohort.X["group"], cohort.year) == 500).all(axis=None)
    assert cohort.split.value_counts().to_dict() == {"train": 15_750, "test": 6_750, "future": 2_500}
    assert ((cohort.year == 10) == (cohort.split == "future")).all()


@pytest.mark.parametrize(
    ("setting", "auroc", "n_true", "n_pairs", "n_paired"),
    [(1, 0.967, 20, 15, 6), (2, 0.967, 20, 15, 10), (3, 0.967, 20, 15, 16), (4, 0.93, 6, 0, 0)],
)
def test_settings(setting, auroc, n_true, n_pairs, n_paired):
    data = simulate(setting, 10_000)
    assert roc_auc_score(data.y, data.true_logit) == pytest.approx(auroc, abs=0.015)
    assert data.true_columns == [f"x{j + 1}" for j in range(n_true)]
    assert len(set(data.true_pairs)) == n_pairs
    assert {name for pair in data.true_pairs for name in pair} == {f"x{j + 1}" for j in range(n_paired)}


def test_stated_effects_and_pairs_explain_the_logit(cohort):
    rows = cohort.X[cohort.X["group"] == "g2"]
    mains = [cohort.true_main_effect(name, rows[name])["g2"].to_numpy() for name in cohort.true_columns]
    pairs = [rows[a] * rows[b] for a, b in cohort.true_pairs]
    design = np.column_stack([*mains, *pairs, np.ones(len(rows))])
    logit = cohort.true_logit[rows.index]
    weights = np.linalg.lstsq(design, logit, rcond=None)[0]
    assert np.var(logit - design @ weights) < 0.07 * logit.var()  # the rest is yearly drift
    strong = np.std(mains, axis=1) > 0.5
    np.testing.assert_allclose(weights[:20][strong], 1, atol=0.1)


def test_main_effects_are_centred_and_zero_for_noise(cohort):
    midpoints = np.linspace(-0.999, 0.999, 1000)
    for name in ["x1", "x7", "x20"]:
        np.testing.assert_allclose(cohort.true_main_effect(name, midpoints).mean(), 0, atol=1e-4)
    assert (cohort.true_main_effect("x21") == 0).all(axis=None)
    assert (simulate(4, 100).true_main_effect("x7") == 0).all(axis=None)


def test_groups_are_identical_without_heterogeneity(cohort):
    assert simulate(3, 100, heterogeneity=0).true_main_effect("x8").std(axis=1).max() < 1e-12
    assert cohort.true_main_effect("x8").std(axis=1).max() > 0.1


def test_seed_fixes_the_draw():
    pd.testing.assert_series_equal(simulate(n=100, seed=1).true_logit, simulate(n=100, seed=1).true_logit)
    assert not simulate(n=100, seed=1).X.equals(simulate(n=100, seed=2).X)


def test_part_keeps_rows_aligned(cohort):
    future = cohort.part("future")
    for values in [future.y, future.split, future.true_logit, future.year]:
        assert values.index.equals(future.X.index)
    assert set(future.year) == {10}
    assert len(cohort.part("test", "future")) == 9_250
    with pytest.raises(ValueError, match=r"name must be one of .*'train'.*got 'validation'"):
        cohort.part("validation")


@pytest.mark.parametrize(
    ("name", "value"), [("setting", 5), ("n", 10), ("n", 1e3), ("heterogeneity", -1), ("n_columns", 19)]
)
def test_errors_name_the_argument(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        simulate(**{name: value})
