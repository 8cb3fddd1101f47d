from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import confusion_matrix, precision_score, recall_score
from statsmodels.stats.proportion import proportion_confint

from gp_harness.evaluation import capacity_table, decision_curve

RNG = np.random.default_rng(0)
P, SITE, PERIOD = RNG.beta(1, 3, 400), RNG.choice(["a", "b"], 400), np.tile(["new", "old"], 200)
Y = RNG.random(400) < P


def rows_of(line):
    return (line.period == PERIOD) & ((line.group == SITE) | (line.level == "overall"))


def test_net_benefit_agrees_with_the_confusion_matrix_also_for_risks_on_the_threshold():
    models = {"exact": P, "tied": P.round(1)}
    table = decision_curve(Y, models, SITE, periods=PERIOD, thresholds=[0.3, 0, 0.99])
    assert len(table) == 2 * 3 * 2 * 3
    for line in table.itertuples():
        rows, odds = rows_of(line), line.threshold / (1 - line.threshold)
        _, false, _, true = confusion_matrix(Y[rows], models[line.model][rows] >= line.threshold).ravel()
        assert line.flagged == true + false
        assert line.net_benefit == pytest.approx((true - odds * false) / rows.sum())
        assert line.treat_all == pytest.approx(np.where(Y[rows], 1, -odds).mean())
        assert line.treat_none == 0


def test_the_default_thresholds_are_whole_percentages_and_a_perfect_model_earns_the_event_rate():
    table = decision_curve(np.where(Y, "died", "lived"), Y * 1.0, pos_label="died")
    assert table.threshold.tolist() == [float(f"0.{i:02}") for i in range(1, 100)]
    assert_allclose(table.net_benefit, Y.mean())


def test_groups_share_one_list_in_each_period():
    table = capacity_table(Y, P, SITE, periods=PERIOD)
    assert len(table) == 2 * 3 * 3
    for line in table.itertuples():
        threshold = np.sort(P[line.period == PERIOD])[-round(200 * line.share)]
        y, flags = Y[rows_of(line)], P[rows_of(line)] >= threshold
        assert (line.threshold, line.flagged) == (threshold, flags.sum())
        assert (line.recall, line.precision) == pytest.approx(
            (recall_score(y, flags), precision_score(y, flags))
        )
        for ends, total in ((line[-5:-3], y.sum()), (line[-2:], flags.sum())):
            assert_allclose(ends, proportion_confint((y & flags).sum(), total, method="wilson"))


def test_within_groups_each_has_a_list_of_its_own():
    table = capacity_table(Y, P, SITE, within_groups=True)
    alone = capacity_table(Y[SITE == "b"], P[SITE == "b"])
    assert_allclose(table[table.group == "b"].loc[:, "n":], alone.loc[:, "n":])
    assert_allclose(table.flagged, table.share * table.n)


def test_ties_give_the_average_over_all_ways_to_break_them():
    y, p = np.array([1, 1, 0, 0, 1, 0]), np.array([0.9, 0.5, 0.5, 0.5, 0.5, 0.1])
    site = np.array(list("aabbba"))
    lists = np.array([np.lexsort((order, -p))[:3] for order in permutations(range(6))])
    for line in capacity_table(y, p, site, shares=0.5).itertuples():
        inside = (site == line.group) | (line.level == "overall")
        assert line.flagged == pytest.approx(inside[lists].sum(axis=1).mean())
        assert line.flagged_events == pytest.approx((inside * y)[lists].sum(axis=1).mean())


def test_a_constant_risk_does_as_well_as_chance():
    table = capacity_table(np.sort(Y), np.full(400, 0.2), shares=[0.001, 0.07, 1])
    assert_allclose(table.recall, table.share)
    assert_allclose(table.precision, Y.mean())


def test_a_share_of_no_rows_is_missing():
    table = capacity_table([1, 1, 0, 0], [0.9, 0.8, 0.2, 0.1], list("aabb"), shares=0.5).set_index("group")
    assert table.loc["b", "recall":].isna().all()
    assert table.loc["a", ["recall", "precision"]].tolist() == [1, 1]


@pytest.mark.parametrize("bad", [[5, 10], -0.1, [], "top", [np.nan]])
def test_fractions_are_checked(bad):
    with pytest.raises(ValueError, match="shares must be numbers that are above 0 and at most 1"):
        capacity_table(Y, P, shares=bad)
    with pytest.raises(ValueError, match="thresholds must be numbers that are at least 0 and below 1"):
        decision_curve(Y, P, thresholds=bad)


@pytest.mark.parametrize("function", [capacity_table, decision_curve])
def test_misaligned_rows_are_refused(function):
    with pytest.raises(ValueError, match="different indexes"):
        function(pd.Series(Y), pd.Series(P)[::-1])
