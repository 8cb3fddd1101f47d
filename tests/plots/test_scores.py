"""The plots of decisions, and of outcomes that are not labels, draw their tables' numbers."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from gp_harness import evaluation, plots
from tests.evaluation.test_survival import cohort

Y, RISK, _ = cohort(200)
SITE = np.tile(["a", "b"], 100)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_decision_curve_has_both_plain_policies_and_stops_just_below_zero(ax):
    table = evaluation.decision_curve(Y.event, RISK)
    plots.decision_curve(table[::-1], ax=ax)
    for line, column in zip(ax.lines, ["net_benefit", "treat_all", "treat_none"], strict=True):
        assert_allclose(line.get_xydata(), table[["threshold", column]])
    assert -0.2 < ax.get_ylim()[0] < 0 < table.net_benefit.max() < ax.get_ylim()[1]
    with pytest.raises(ValueError, match="several values of 'group'"):
        plots.decision_curve(evaluation.decision_curve(Y.event, RISK, SITE), ax=ax)


@pytest.mark.parametrize("measure", ["recall", "precision"])
def test_capacity_has_a_series_for_each_share(measure, ax):
    table = evaluation.capacity_table(Y.event, RISK, SITE)
    plots.capacity(table, measure=measure, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["top 5%", "top 10%", "top 20%"]
    last = table[table.share == 0.2]
    assert_allclose(ax.lines[2].get_xdata(), last[measure])
    ends = np.array(ax.collections[2].get_segments())[..., 0]
    assert_allclose(ends, last[[f"{measure}_lower", f"{measure}_upper"]])


def test_capacity_says_where_no_one_is_flagged(ax):
    table = evaluation.capacity_table([1, 0, 1, 0], [0.9, 0.8, 0.2, 0.1], list("aabb"))
    plots.capacity(table, measure="precision", ax=ax)
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("none flagged", 2)]
    with pytest.raises(ValueError, match="measure must be one of"):
        plots.capacity(table, measure="lift", ax=ax)


def test_means_are_not_drawn_as_percentages_nor_cut_at_zero_and_one(ax):
    table = evaluation.regression_calibration(5 - Y.time, 10 * RISK - 3)
    plots.calibration(table, ax=ax)
    assert_allclose(ax.lines[1].get_xydata(), table[["predicted_mean", "observed_mean"]])
    assert ax.get_ylim()[0] < table.lower.min() < 0 < 1 < table.upper.max() < ax.get_ylim()[1]
    assert ax.get_xlabel() == "Predicted mean"
    assert "%" not in ax.xaxis.get_major_formatter()(0.5)


def test_a_survival_table_names_its_horizon(ax):
    table = evaluation.survival_calibration(Y, RISK, SITE, horizon=5, n_bins=1)
    plots.event_rates(table, ax=ax)
    assert_allclose(ax.lines[0].get_xdata(), table.observed)
    assert ax.get_xlabel() == "Risk by time 5"
