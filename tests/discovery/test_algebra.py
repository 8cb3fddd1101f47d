"""The tails, the scores and the corrections, against independent calculations."""

import numpy as np
import pytest
import torch
from scipy import stats

from gp_harness import HarnessKernel
from gp_harness.discovery import hypotheses, q_values
from gp_harness.discovery.groups import _slopes
from gp_harness.discovery.nuisance import Intercepts, Nuisance, first_prior
from gp_harness.discovery.scores import _scores
from gp_harness.discovery.tails import combine, mixture_tail
from gp_harness.discovery.working import linearise
from tests.inference.models import Classifier


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("degrees", [1, 4, 50])
def test_the_tail_of_equal_weights_is_a_chi_square(degrees):
    p = np.array([0.99, stats.chi2.sf(degrees, degrees), 0.05, 1e-4, 1e-12, 1e-60])
    got = mixture_tail(double(3 * stats.chi2.isf(p, degrees)), double([3] * degrees + [0]).expand(len(p), -1))
    np.testing.assert_allclose(got, p, rtol=0.17 / degrees**0.5)


def test_the_tail_of_unequal_weights_is_that_of_two_exponentials():
    value = np.array([0.5, 5, 20, 200])
    exact = (2 * np.exp(-value / 2) - 0.2 * np.exp(-value / 0.2)) / 1.8
    got = mixture_tail(double(value), double([1, 1, 0.1, 0.1]).expand(4, -1))
    np.testing.assert_allclose(got, exact, rtol=0.09)
    assert mixture_tail(double([0.0]), double([[0, 0]])) == 1


def test_combined_p_values_keep_their_level_when_correlated():
    rng = np.random.default_rng(0)
    z = 0.8 * rng.normal(size=(100_000, 1)) + 0.6 * rng.normal(size=(100_000, 3))
    p = combine(double(2 * stats.norm.sf(abs(z))), double([0.7, 0.2, 0.1]))
    assert (p < 0.01).double().mean() == pytest.approx(0.01, rel=0.15)


def test_q_values_are_those_of_benjamini_and_hochberg():
    p = np.random.default_rng(0).random(40).round(2) ** 3
    np.testing.assert_allclose(q_values(p), stats.false_discovery_control(p))


@pytest.mark.parametrize(
    "planned, found, possible", [(10, 0, 10), (10, 3, 500), (10, 2, 13), (0, 2, 99), (4, 9, 50)]
)
def test_the_charges_spend_no_more_than_the_whole_level(planned, found, possible):
    usual, searched = hypotheses.charges(planned, found, possible)
    spent = (planned / usual + (possible - planned) / searched) / (planned + found)
    assert 0.6 < spent <= 1 + 1e-12


@pytest.fixture(scope="module")
def nuisance():
    """Three correlated columns, two nested levels and a crossed factor."""
    torch.manual_seed(0)
    n = 400
    codes = torch.stack([torch.randint(size, (n,)) for size in (3, 2, 4)], dim=1)
    x = torch.cat([torch.randn(n, 3) + torch.randn(n, 1), codes], dim=1).double()
    y = (torch.rand(n) < torch.sigmoid(0.4 * x[:, 0] + 0.5 * x[:, 3] - 0.5)).double()
    with torch.no_grad():
        working = linearise(Classifier(x, y, HarnessKernel.from_data(x, [3, 4], crossed_dims=[5])).double())
        prior = first_prior(working)
        return Nuisance(working, Intercepts(working), prior), prior


def projection(weight, design, variance):
    """The inverse covariance of a working response."""
    return torch.linalg.inv((1 / weight).diag() + (design * variance) @ design.T)


def test_scores_are_those_of_the_dense_mixed_model(nuisance):
    nuisance, prior = nuisance
    working, functions = nuisance.working, nuisance.working.library.functions
    members = torch.nn.functional.one_hot(working.tree.members(working.node), len(working.tree)).sum(1)
    members[:, 0] = 1
    for hypothesis in (*hypotheses.mains(working.library), *hypotheses.pairs(working, [0, 1, 2])):
        released, factors = hypothesis.places(nuisance), working.library.as_tensor(hypothesis.tested)
        design = torch.cat([functions.product(prior.factors).T.double(), members], dim=1)
        variance = torch.cat(
            [prior.variance.index_fill(0, torch.tensor(released), 0), working.variances[:, 0]]
        )
        inverse, tested = projection(working.weight, design, variance), functions.product(factors).double()
        score, covariance, _ = _scores(nuisance, factors[None], torch.tensor([[*released, -1]]))
        torch.testing.assert_close(
            score[0], tested @ inverse @ (working.response / working.weight), atol=1e-3, rtol=1e-3
        )
        ratio = covariance[0].diagonal() / (tested @ inverse @ tested.T).diagonal()
        assert ratio.min() > 0.95 and ratio.median() < 1.3


def test_a_groups_slopes_are_those_of_its_own_dense_model(nuisance):
    nuisance, _ = nuisance
    working = nuisance.working
    values, group = working.library.functions.values[:4], working.node[:, 0].unique(return_inverse=True)[1]
    variance = double([0.3, 0.01, 1.0, 0.1])
    slopes = _slopes(nuisance, values, nuisance.residual, group, variance.expand(6, -1))
    for g, k in ((0, 0), (3, 1), (5, 2)):
        weight, x = working.weight[group == g], values[:, group == g].T.double()
        design = torch.cat([x, torch.ones(len(x), 1)], dim=1)
        inverse = projection(weight, design, torch.cat([variance * (torch.arange(4) != k), double([1e6])]))
        expected = x[:, k] @ inverse @ torch.stack([nuisance.residual[group == g] / weight, x[:, k]], dim=1)
        np.testing.assert_allclose([slopes.score[k, g], slopes.information[k, g]], expected, rtol=1e-4)
