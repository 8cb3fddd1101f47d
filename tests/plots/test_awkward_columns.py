"""Effects of columns with long tails, and the tables that the plots take."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from gp_harness import HarnessClassifier, explain, plots, write_report
from tests.report.test_report import Page


@cache
def fitted():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 600))
    X = pd.DataFrame(
        {
            "coded": np.where(np.arange(600) < 20, 999, 4.2 + 0.7 * z[0]),
            "skewed": np.where(np.arange(600) % 20, np.exp(2 * z[1]), np.nan),
            "plain": z[2],
            "band": rng.choice(["5-17", "18-64", "<5"], 600),
        }
    )
    y = rng.logistic(size=600) < z[0] ** 2 - 1 + z[1] + z[2]
    return HarnessClassifier("band", 1, random_state=0, verbose=False, n_draws=0).fit(X, y), X, y


def new_axes():
    return Figure(layout="constrained").subplots()


@pytest.mark.parametrize(
    ("name", "scale"), [("coded", " (tails compressed)"), ("skewed", " (log scale)"), ("plain", "")]
)
def test_the_drawn_curve_is_the_model_where_the_rows_are(name, scale):
    model, X, _ = fitted()
    X = X.dropna(subset=name)
    ax = plots.main_effect(explain.main_effect(model, X, name), ax=new_axes())
    curve = [line for line in ax.lines if line.get_linestyle() == "-" and line.get_linewidth() > 1]
    x, effect = np.concatenate([line.get_xydata() for line in curve]).T
    place = ax.xaxis.get_transform().transform
    drawn = np.interp(place(X[name].to_numpy()), place(x), effect)
    own = explain.main_effect(model, X, name, points=2000).dropna(subset="value")
    assert np.quantile(np.abs(drawn - np.interp(X[name], own["value"], own["effect"])), 0.95) < 0.05
    assert np.ptp(place(X[name].quantile([0.1, 0.9]).to_numpy())) > 0.2 * np.ptp(
        place(np.array(ax.get_xlim()))
    )
    assert ax.get_xlabel() == name + scale
    for tick, label in zip(ax.get_xticks(), ax.get_xticklabels(), strict=True):
        if label.get_text() != "missing":
            assert float(label.get_text().replace(",", "")) == pytest.approx(tick)


def test_a_surface_has_its_cells_where_the_rows_are():
    model, X, _ = fitted()
    table = explain.pair_effect(model, X, "coded", "skewed", points=12)
    assert max(table.groupby(side)["share"].sum().max() for side in ("first_value", "second_value")) < 0.2
    assert plots.pair_effect(table, ax=new_axes()).get_xticklabels()[-1].get_text() == "999"


@pytest.mark.slow
def test_the_report_keeps_the_order_of_groups(tmp_path):
    model, X, y = fitted()
    with pytest.warns(UserWarning, match="training rows"):
        texts = Page(write_report(model, X, y, tmp_path / "report.html", n_bootstrap=0)).texts
    assert [text for text in texts if text in set(X["band"])][:3] == ["<5", "5-17", "18-64"]


@pytest.mark.parametrize("container", [pl.from_pandas, lambda X: X.to_dict("records")])
def test_contributions_are_coloured_from_any_table(container):
    model, X, _ = fitted()

    def colours(rows):
        ax = plots.contributions(explain.shapley_values(model, rows), rows, ax=new_axes())
        return np.concatenate([dots.get_array() for dots in ax.collections if dots.get_array() is not None])

    assert_allclose(colours(container(X)), colours(X))
    with pytest.raises(ValueError, match="that was explained"):
        plots.contributions(explain.shapley_values(model, X), container(X[:5]))
