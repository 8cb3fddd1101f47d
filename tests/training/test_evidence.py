import numpy as np
import pytest
import torch
from gp_harness.training.scales import Scales
from sklearn.linear_model import LogisticRegression

from gp_harness.training import HarnessGP, Settings, prepare_prediction, rounds, train
from gp_harness.training.evidence import MAX_ROUNDS
from gp_harness.training.rounds import RoundFit, first_design_effect

SETTINGS = Settings(order=2, order_specific=True, prediction="auto", seed=0, verbose=False)


def rows(n, p, logit, seed=0):
    """Uniform columns, then one column of three groups."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.cat(
        [2 * torch.rand(n, p, generator=generator) - 1, torch.randint(3, (n, 1), generator=generator)], dim=1
    )
    return x, torch.bernoulli(logit(x).sigmoid(), generator=generator)


def untrained(x, y, weight=None):
    return HarnessGP(x, y, SETTINGS.kernel(x, 1, []), weight)


def trained(x, y, subjects=None):
    model = untrained(x, y)
    history = train(model, subjects, SETTINGS)
    prepare_prediction(model, subjects, SETTINGS)
    return model, history


def test_the_kernel_takes_the_variances_that_are_written_to_it():
    x, y = rows(200, 4, lambda x: x[:, 0])
    x[::5, 1] = torch.nan
    kernel = untrained(x.double(), y.double()).covar_module
    scales, rng = Scales(kernel), np.random.default_rng(0)
    for name in ("main", "pair", "node", "by_order"):
        setattr(scales, name, torch.tensor(rng.uniform(0.1, 2, len(getattr(scales, name)))))
    scales.main[scales.bases.column == 3], scales.pair[2:], scales.node[0] = 0, 0, 1
    scales.write()
    terms = kernel._terms()
    variances = kernel._operator(x[:1].double(), x[:1].double(), terms).variances().detach()
    assert terms.column.unique().tolist() == [0, 1, 2]
    assert terms.columns[terms.order == 2].unique().tolist() == [0, 1]
    torch.testing.assert_close(variances[0, terms.order == 1], scales.main[terms.functions])
    torch.testing.assert_close(
        variances[1:] / variances[0], scales.node[1:, None] * scales.by_order[terms.order]
    )
    smooth = (scales.bases.rank[terms.functions] < 2) & (scales.bases.role[terms.functions] == 0)
    both = smooth[terms.paired][terms.pairs].all(0)
    torch.testing.assert_close(variances[0, terms.order == 2][both].sum(), scales.pair[:2].prod())


def test_probes_give_the_degrees_of_freedom_of_the_dense_laplace_fit(monkeypatch):
    monkeypatch.setattr(rounds, "_PROBES", 300)
    x, y = rows(400, 6, lambda x: x[:, 0])
    x[:, 1:6] = x[:, :1] + 0.2 * x[:, 1:6]  # correlated, so that the orthogonal answer is far off
    model = untrained(x.double(), y.double())
    with torch.no_grad():
        Scales(model.covar_module).write()
        fit = RoundFit(model, None, 0)
        fit.solve(model.covar_module._terms())
        surrogate, root = fit.surrogate(), fit.rows.curvature.sqrt()
        values = torch.linalg.eigvalsh(root[:, None] * model.covar_module(fit.x[fit.used]).to_dense() * root)
    expected = float((values / (1 + values)).sum())
    assert float(surrogate.freedom.sum()) > 1.5 * expected
    assert float(surrogate.degrees().sum()) == pytest.approx(expected, rel=0.1)  # the floors add a little


def test_a_pair_without_main_effects_is_found_among_noise_and_training_stops_by_itself():
    def logit(x):
        return 2 * x[:, 0] + 5 * x[:, 7] * x[:, 21]

    model, history = trained(*rows(2500, 30, logit))
    anova, (test_x, _) = model.covar_module.anova_kernel, rows(500, 30, logit, seed=1)
    assert anova.kappa.count_nonzero() < 20
    assert (anova.kappa * anova.tau[:, 0]).argmax() == 0
    assert set((anova.kappa * anova.tau[:, 1]).topk(2).indices.tolist()) == {7, 21}
    assert (model(test_x).mean - logit(test_x)).std() < 0.2 * logit(test_x).std()
    assert len(history) < MAX_ROUNDS


def test_many_weak_effects_are_kept():
    def logit(x):
        return 0.25 * x[:, :40].sum(1)

    model, _ = trained(*rows(2500, 40, logit))
    test_x, _ = rows(1000, 40, logit, seed=1)
    assert int((model.covar_module.anova_kernel.kappa > 0).sum()) >= 38
    assert np.corrcoef(model(test_x).mean.detach(), logit(test_x))[0, 1] > 0.9


def test_pure_noise_is_fitted_far_less_than_by_logistic_regression():
    x, y = rows(1500, 30, lambda x: 0 * x[:, 0])
    test_x, _ = rows(500, 30, lambda x: x[:, 0], seed=1)
    plain = LogisticRegression().fit(x.numpy(), y.numpy()).decision_function(test_x.numpy())
    assert trained(x, y)[0](test_x).mean.var() < plain.var() / 3


def test_repeated_visits_of_a_subject_do_not_pass_for_evidence():
    def logit(x):
        return 2 * x[:, 0]

    x, y = rows(400, 10, logit)
    test_x, _ = rows(500, 10, logit, seed=1)
    thrice = x.repeat(3, 1), y.repeat(3)
    once, named, unnamed = (
        trained(x, y)[0],
        trained(*thrice, torch.arange(400).repeat(3))[0],
        trained(*thrice)[0],
    )
    assert float(named.sample_weight.sum()) == pytest.approx(400, rel=0.01)
    expected = once(test_x).mean
    assert (named(test_x).mean - expected).std() < 0.1
    assert (unnamed(test_x).mean - expected).std() > 0.5


@pytest.mark.parametrize("order", [1, 3])
def test_the_design_effect_counts_repeats_but_not_independent_visits(order):
    x, y = rows(900, 4, lambda x: x[:, 0])
    subjects = torch.arange(300).repeat(3)
    kernel = Settings(order, True, "divide", 0, False).kernel(x, 1, [])
    assert first_design_effect(HarnessGP(x[subjects], y[subjects], kernel), subjects, 0) == pytest.approx(3)
    assert first_design_effect(HarnessGP(x, y, kernel), subjects, 0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("prediction", "mend"), [("full", 'prediction="divide"'), ("auto", "fewer rows")])
def test_a_high_order_on_too_many_rows_is_refused_before_training(monkeypatch, prediction, mend):
    monkeypatch.setattr("gp_harness.memory.memory_budget", lambda device: 5e7)
    monkeypatch.setattr("gp_harness.training.fit.train_by_leaving_out", None)
    settings, (x, y) = Settings(3, True, prediction, 0, False), rows(6000, 3, lambda x: x[:, 0])
    with pytest.raises(MemoryError, match=mend):
        train(HarnessGP(x, y, settings.kernel(x, 1, [])), None, settings)
