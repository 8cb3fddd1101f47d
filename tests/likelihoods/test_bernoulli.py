import math

import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from scipy import integrate, special

from gp_harness import LaplaceBernoulliLikelihood
from tests.inference.models import classifier
from tests.kernels.reference import assert_close

MEANS = [-60.0, -8.0, -1.0, 0.0, 0.3, 5.0, 25.0]


def latent(mean, sd):
    return MultivariateNormal(mean, DiagLinearOperator((sd**2).expand_as(mean)))


def expectation(function, mean, sd):
    def integrand(z):
        return function(mean + sd * z) * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    bends = [z for z in (0, sd, *((f - mean) / sd for f in (-20, 0, 20))) if abs(z) < 30]
    return integrate.quad(integrand, -30, 30, points=bends, epsabs=0, epsrel=1e-11, limit=200)[0]


@pytest.mark.parametrize("sd", [1e-3, 0.5, 2.99, 3.01, 6.0, 10.0, 100.0])
def test_quadrature_agrees_with_scipy_at_any_variance(sd, device):
    likelihood, mean = LaplaceBernoulliLikelihood(), torch.tensor(MEANS, dtype=torch.float64, device=device)
    dist, ones = latent(mean, mean.new_tensor(sd)), torch.ones_like(mean)
    probability = mean.new_tensor([expectation(special.expit, m, sd) for m in MEANS])
    log_prob = mean.new_tensor([expectation(special.log_expit, m, sd) for m in MEANS])
    assert_close(likelihood(dist).probs, probability, 1e-8)
    assert_close(likelihood.log_marginal(ones, dist), probability.log(), 1e-7)
    assert_close(likelihood.expected_log_prob(ones, dist), log_prob, 1e-6)
    mirrored = latent(-mean, mean.new_tensor(sd))
    for negative in (-ones, 0 * ones, ones < 0):
        assert_close(likelihood.expected_log_prob(negative, mirrored), log_prob, 1e-6)
        assert_close(likelihood.log_marginal(negative, mirrored), probability.log(), 1e-7)
    single = latent(mean.float(), mean.new_tensor(sd).float())
    assert_close(likelihood(single).probs, probability.float(), 1e-5)


@pytest.mark.parametrize("method", ["log_marginal", "expected_log_prob"])
def test_quadrature_has_the_right_gradients(method):
    mean = torch.tensor([-30.0, -1.0, 0.0, 2.0], dtype=torch.float64, requires_grad=True)
    sd = torch.tensor([4.0, 0.1, 9.0, 2.0], dtype=torch.float64, requires_grad=True)
    score = getattr(LaplaceBernoulliLikelihood(), method)
    assert torch.autograd.gradcheck(lambda m, s: score(torch.ones(4), latent(m, s)), (mean, sd), atol=1e-4)


@pytest.mark.parametrize("y", [[0, 1, 2], [-1, 0, 1], [0.5, 1, 1], [0, 1, torch.nan]])
def test_other_labels_are_refused(y):
    with pytest.raises(ValueError, match="0/1 or -1/"):
        LaplaceBernoulliLikelihood().log_marginal(torch.tensor(y), latent(torch.zeros(3), torch.ones(3)))


def test_a_link_changed_in_forward_alone_is_not_ignored():
    class Steeper(LaplaceBernoulliLikelihood):
        def forward(self, function_samples):
            return super().forward(2 * function_samples)

    model, x, _ = classifier(20)
    model.likelihood = Steeper()
    with pytest.raises(NotImplementedError, match="log_density"):
        model.eval()(x)
