"""Importance, effects, heterogeneity and the prior, against the rows' own terms."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from gp_harness import HarnessClassifier, UnseenValueWarning, explain, load
from tests.explain.clinic import COLUMNS, INCOME, SITES, cohort, fitted

EXPLANATIONS = {
    "contributions": explain.contributions,
    "shapley_values": explain.shapley_values,
    "breakdown": lambda model, X: explain.breakdown(model, X.iloc[[0]]),
    "importance": partial(explain.importance, by_group=True),
    "importance_matrix": explain.importance_matrix,
    "kappa_tau": partial(explain.importance_matrix, measure="kappa_tau"),
    "main_effect": partial(explain.main_effect, column="visits", by_group=True),
    "pair_effect": partial(explain.pair_effect, first=INCOME, second="age", by_group=True),
    "heterogeneity": explain.heterogeneity,
    "kernel_matrix": partial(explain.kernel_matrix, max_rows=30),
}


def members(X, group):
    paths = X["site"] + " > " + X["unit"]
    return X[(group == "overall") | (X["site"] == group) | (paths == group)]


def test_importance_is_each_terms_variance_in_each_group():
    model, X = fitted()
    table, terms = explain.importance(model, X, by_group=True), model.contributions(X)
    assert table["level"].unique().tolist() == ["overall", "site", "unit"]
    assert table["group"].nunique() == 6
    for group, rows in table.groupby("group"):
        own = terms.loc[members(X, group).index]
        assert (rows["n"] == len(own)).all()
        assert rows["variance"].is_monotonic_decreasing
        assert_allclose(rows["variance"], own[rows["term"]].var(ddof=0), atol=1e-10)
        assert_allclose(rows["share"], rows["variance"] / own.sum(axis=1).var(ddof=0))


def test_the_matrix_holds_main_effects_on_its_diagonal_and_pairs_off_it():
    model, X = fitted()
    matrix, variance = explain.importance_matrix(model, X), model.contributions(X).var(ddof=0)
    assert matrix.loc["age", "age"] == pytest.approx(variance["age"])
    assert (
        matrix.loc["visits", "age"] == matrix.loc["age", "visits"] == pytest.approx(variance["age & visits"])
    )
    assert explain.importance_matrix(model, X, top=2).equals(matrix.iloc[:2, :2])
    kernel = model.model_.covar_module.anova_kernel
    gates = (kernel.kappa[:, None] * kernel.tau).detach().numpy()
    expected = np.where(np.eye(4), gates[:, 0], np.outer(gates[:, 1], gates[:, 1]))
    paper = explain.importance_matrix(model, measure="kappa_tau")
    assert_allclose(paper.loc[COLUMNS, COLUMNS], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("column", "kind"), [("age", "numeric"), ("visits", "numeric"), (INCOME, "category")]
)
@pytest.mark.filterwarnings("ignore:X is unlike the training data")
def test_a_main_effect_is_the_groups_mean_term_at_that_value(column, kind):
    model, X = fitted()
    X = X.iloc[:80]
    table = explain.main_effect(model, X, column, by_group=True, points=4)
    assert (table["kind"] == kind).all()
    assert_allclose(table.groupby("group")["share"].sum(), 1)
    for value, rows in table.groupby("value", dropna=False):
        term = model.contributions(X.assign(**{column: value}))[column]
        assert_allclose(rows["effect"], [term[members(X, g).index].mean() for g in rows["group"]], atol=1e-5)


def test_shares_are_the_frequencies_of_the_values_and_of_the_missing_value():
    model, X = fitted()
    table = explain.main_effect(model, X, "visits")
    expected = X["visits"].value_counts(normalize=True, dropna=False).sort_index()
    assert_allclose(table["value"], expected.index)
    assert_allclose(table["share"], expected)
    assert table["share"] @ table["effect"] == pytest.approx(0, abs=1e-5)


def test_effects_are_given_in_the_columns_own_steps_and_units():
    X, y = cohort(300)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300) * 3, "D")
    X = pd.DataFrame(
        {"decade": X["age"] // 10 * 10 + 5, "dose": X["visits"] / 10, "day": days, "old": X["age"] // 60}
    )
    model = HarnessClassifier(order=1, random_state=0, verbose=False, n_draws=0).fit(X, y)
    assert explain.main_effect(model, X, "decade")["value"].tolist() == list(range(25, 95, 10))
    assert_allclose(
        explain.main_effect(model, X, "dose")["value"], [0, 0.1, 0.2, 0.3, 0.4, 0.5, np.nan], 1e-6
    )
    old = explain.main_effect(model, X, "old")
    assert (old["kind"].tolist(), old["value"].tolist()) == (["binary"] * 2, [0, 1])
    dates = explain.main_effect(model, X, "day")
    assert dates["value"].between(days[0], days[-1]).all()
    assert dates["lower"].isna().all()


def test_a_pair_effect_is_the_pairs_term_at_those_values():
    model, X = fitted()
    table = explain.pair_effect(model, X, "visits", "age", by_group=True, points=4)
    rows = table[table["group"] == f"{SITES[0]} > ICU"]
    grid = X.iloc[[0] * len(rows)].assign(site=SITES[0], unit="ICU")
    grid["visits"], grid["age"] = rows["first_value"].to_numpy(), rows["second_value"].to_numpy()
    assert_allclose(rows["effect"], model.contributions(grid)["age & visits"], atol=1e-5)
    assert rows["effect"].abs().max() > 1
    assert rows["share"].sum() == pytest.approx(1)


def test_a_departure_is_the_change_from_being_scored_as_the_parents_rows():
    model, X = fitted()
    table = explain.heterogeneity(model, X)
    assert table.loc[table["group"] == f"{SITES[1]} > other", "departure"].max() < 1e-12

    def scored_as(rows, group):
        mix = members(X, group)[["site", "unit"]].value_counts(normalize=True)
        return sum(
            w * explain.shapley_values(model, rows.assign(site=s, unit=u)) for (s, u), w in mix.items()
        )

    for (group, parent), rows in table.groupby(["group", "parent"]):
        change = scored_as(members(X, group), group) - scored_as(members(X, group), parent)
        parts = [change.sum(axis=1), change["group"], *(change[term] for term in rows["term"].iloc[2:])]
        assert_allclose(rows["departure"], [np.sqrt((part**2).mean()) for part in parts], atol=1e-9)
    assert_allclose(table["share"], table["departure"] ** 2 / model.decision_function(X).var())
    assert (
        table.query("level == 'site' and kind == 'variable'").groupby("group")["term"].first().eq("age").all()
    )


def test_unseen_groups_count_towards_their_known_ancestors():
    model, X = fitted()
    X = X.iloc[:3].assign(site=[SITES[0], SITES[0], "new"], unit=["ICU", "new", "ICU"])
    with pytest.warns(UnseenValueWarning):
        sizes = explain.importance(model, X, by_group=True).groupby("group")["n"].first()
    assert sizes.to_dict() == {"overall": 3, SITES[0]: 2, f"{SITES[0]} > ICU": 1}


def test_the_kernel_matrix_is_the_models_ordered_by_group():
    model, X = fitted()
    kernel = model.model_.covar_module
    for groups in (True, False):
        matrix = explain.kernel_matrix(model, X, groups=groups, max_rows=40)
        rows = X.loc[matrix.index.get_level_values(-1)]
        x = model.encode(rows)
        expected = kernel(x) if groups else kernel.anova_kernel(x[:, :4])
        assert_allclose(matrix, expected.to_dense().detach(), rtol=1e-4, atol=1e-4)
        assert matrix.index.get_level_values("site").tolist() == rows["site"].tolist()
        assert (rows["site"] + rows["unit"]).pipe(lambda path: path != path.shift()).sum() == 3


def test_prior_draws_change_only_by_their_settings():
    def surfaces(**settings):
        table = explain.prior_draws(**settings)
        return table.pivot(index=["x1", "x2"], columns=["part", "group"], values="value")

    base, no_pair, no_main = surfaces(), surfaces(tau_pair=0), surfaces(tau_main=0)
    assert_allclose(base["all"], base["main"] + base["pair"])
    assert_allclose(base["all", "group 1"], base["all", "group 2"], atol=1e-6)
    assert_allclose(no_pair["all"], base["main"], atol=1e-6)
    assert_allclose(surfaces(tau_pair=0.5)["pair"], base["pair"] / 2, atol=1e-6)
    assert no_main["main"].groupby("x1").std().max().max() < 1e-6
    gaps = [surfaces(group_strength=s)["all"].diff(axis=1)["group 2"] for s in (0.5, 1.0)]
    assert gaps[0].std() > 0.1
    assert_allclose(2 * gaps[0], gaps[1], atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"order": 3, "n": 60}, marks=pytest.mark.slow)], ids=["order 2", "order 3"]
)
def test_a_loaded_model_explains_itself_identically(options, tmp_path):
    model, X = fitted(**options)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    for name, explanation in EXPLANATIONS.items():
        pd.testing.assert_frame_equal(
            explanation(loaded, X), explanation(model, X), check_exact=not options, obj=name
        )


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda m, X: explain.main_effect(m, X, "vists"),
            ValueError,
            "column is 'vists'.*Did you mean 'visits'",
        ),
        (lambda m, X: explain.main_effect(m, X, "site"), ValueError, "It names groups"),
        (lambda m, X: explain.main_effect(m, X, "age", points=1), ValueError, "points must be"),
        (lambda m, X: explain.pair_effect(m, X, "age", "age"), ValueError, "use main_effect"),
        (lambda m, X: explain.breakdown(m, X), ValueError, "X must hold one row"),
        (lambda m, X: explain.importance(m, X.iloc[:0]), ValueError, "X has no rows"),
        (lambda m, X: explain.importance(m, X, names=list(X)), ValueError, "names is for GPyTorch"),
        (lambda m, X: explain.importance_matrix(m), ValueError, "X has no rows"),
        (lambda m, X: explain.importance_matrix(m, X, measure="gain"), ValueError, "measure must be"),
        (lambda m, X: explain.importance(X, m), TypeError, "model must be"),
        (lambda m, X: explain.importance(HarnessClassifier(), X), NotFittedError, "not fitted"),
        (lambda m, X: explain.heterogeneity(*fitted(grouped=False, n=300)), ValueError, "group_columns"),
        (lambda m, X: explain.prior_draws(tau_pair=2), ValueError, "tau_pair must be"),
        (lambda m, X: explain.prior_draws(group_strength=-1), ValueError, "group_strength must be"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(*fitted())
