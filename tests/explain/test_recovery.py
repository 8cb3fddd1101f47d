"""Explanations find the truth of the paper's setting 3. Run with `-s` to see the figures."""

import numpy as np
import pandas as pd
import pytest

from gp_harness import HarnessClassifier, explain
from gp_harness.datasets import simulate

pytestmark = pytest.mark.slow

NEGLIGIBLE_SD = 0.1  # in log odds; the whole logit's is about 6


def fit(**options):
    data = simulate(3, 25_000, **options)
    train = data.part("train")
    model = HarnessClassifier("group", random_state=0, verbose=False, n_draws=0).fit(train.X, train.y)
    return model, data.part("test")


def departures(model, data):
    return explain.heterogeneity(model, data.X).query("kind == 'total'")["share"]


@pytest.fixture(scope="module")
def fitted():
    return fit()


def test_each_groups_main_effects_follow_the_true_ones(fitted):
    model, data = fitted
    records = []
    for column in data.true_columns:
        table = explain.main_effect(model, data.X, column, by_group=True, bands=False)
        for group, curve in table[table["level"] == "group"].groupby("group"):
            truth = data.true_main_effect(column, curve["value"])[group].to_numpy()
            flat = not np.ptp(curve["effect"].to_numpy())
            records.append((truth.std(), 0 if flat else np.corrcoef(truth, curve["effect"])[0, 1]))
    curves = pd.DataFrame(records, columns=["sd", "correlation"])
    found = curves.loc[curves["sd"] > NEGLIGIBLE_SD, "correlation"]
    print(f"{len(found)} of {len(curves)} curves: least {found.min():.3f}, median {found.median():.3f}")
    assert len(found) >= 95
    assert found.min() > 0.9


def test_the_true_pairs_rank_first(fitted):
    model, data = fitted
    pairs = explain.importance(model, data.X).query("kind == 'pair'").head(20)
    found = set(zip(pairs["first"], pairs["second"], strict=True)) & set(data.true_pairs)
    print(f"{len(found)} of {len(data.true_pairs)} true pairs in the top 20")
    assert len(found) >= 13


def test_heterogeneity_is_reported_only_where_there_is_some(fitted):
    some, none = departures(*fitted), departures(*fit(heterogeneity=0))
    print(
        f"shares of the logit's variance: {some.min():.2f} to {some.max():.2f}; with none, {none.max():.2g}"
    )
    assert some.min() > 0.2
    assert none.max() < 0.01
