import pytest
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from gpytorch.mlls import VariationalELBO

from gp_harness import FunctionalAnovaKernel, LaplaceBernoulliLikelihood
from tests.inference.models import Variational, harness, labels, signal, train
from tests.kernels.reference import table


def accuracy(model, likelihood, steps=25):
    x, test = table(500, dtype=torch.float32).split([300, 200])
    train(VariationalELBO(likelihood, model, len(x)), x, labels(x), steps)
    return ((likelihood(model(test)).probs > 0.5) == (signal(test) > 0)).float().mean()


@pytest.fixture
def x():
    return table(300, dtype=torch.float32)


@pytest.mark.parametrize("likelihood", [BernoulliLikelihood, LaplaceBernoulliLikelihood])
def test_fixed_inducing_points_train_under_either_likelihood(x, likelihood):
    assert accuracy(Variational(x[:50], harness(x), learn=False), likelihood()) > 0.8


def test_the_anova_kernel_learns_its_inducing_points(x):
    model = Variational(x[:30], FunctionalAnovaKernel.from_data(x))
    assert accuracy(model, LaplaceBernoulliLikelihood()) > 0.8
    assert not torch.equal(model.variational_strategy.inducing_points, x[:30])


def test_learned_inducing_points_keep_their_codes(x):
    """The codes' gradient is exactly zero, so only an optimiser that decays weights moves them."""
    model = Variational(x[:50], harness(x))
    assert accuracy(model, LaplaceBernoulliLikelihood()) > 0.8
    points = model.variational_strategy.inducing_points
    assert torch.equal(points[:, 3:], x[:50, 3:])
    assert not torch.equal(points[:, :3], x[:50, :3])


def test_inducing_points_off_the_codes_are_named_as_the_cause(x):
    with pytest.raises(ValueError, match="inducing points"):
        Variational(torch.randn(10, 5), harness(x))(x)
