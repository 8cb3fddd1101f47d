import gpytorch
import numpy as np
import pyro
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import UniformPrior
from scipy import stats

from gp_harness import FunctionalAnovaKernel, HarnessKernel, KernelBasis
from tests.kernels.reference import assert_close, scramble, table


class Regression(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_prior=UniformPrior(0.01, 1.0)))
        self.covar_module = kernel
        self.double()

    def forward(self, x):
        return MultivariateNormal(torch.zeros_like(x[..., 0]), self.covar_module(x))


def draws(module, *count):
    shapes = {name: closure(owner).shape for name, owner, _, closure, _ in module.named_priors()}
    return {name: 0.1 + 0.8 * torch.rand(*count, *shape).double() for name, shape in shapes.items()}


@pytest.mark.parametrize("name, rate", [("kappa", 1.0), ("eta", 0.1)])
@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize(
    "constraint", [lambda: Interval(0.0, 1.0), lambda: Interval(0.2, 5.0), lambda: GreaterThan(3.0), Positive]
)
def test_a_default_prior_is_the_gamma_within_its_constraint(name, rate, later, constraint):
    constraint = constraint()
    kernel = FunctionalAnovaKernel(2, **({} if later else {f"{name}_constraint": constraint}))
    if later:
        kernel.register_constraint(f"raw_{name}", constraint)
    prior = getattr(kernel.double(), f"{name}_prior")
    low, high = float(constraint.lower_bound), float(constraint.upper_bound)
    expected = stats.truncexpon(min((high - low) * rate, 500), low, 1 / rate)
    sample = prior.sample((2000,))
    assert stats.kstest(sample.numpy(), expected.cdf).pvalue > 1e-3
    np.testing.assert_allclose(prior.log_prob(sample), expected.logpdf(sample.numpy()), atol=1e-5)
    np.testing.assert_allclose([prior.mean, prior.variance], expected.stats(), rtol=1e-5)
    reached = torch.distributions.biject_to(prior.support)(torch.tensor([-30.0, 30.0]).double())
    assert constraint.check(torch.cat([sample, reached]))


@pytest.mark.parametrize("wrap", [lambda k: k, ScaleKernel, lambda k: k + MaternKernel()])
def test_the_matrix_has_the_right_gradient_in_every_draw(wrap):
    x = table(8, 2, levels=(2,))
    kernel = wrap(HarnessKernel.from_data(x, [2])).double()
    before, values = kernel(x).to_dense(), draws(kernel)
    values[next(iter(values))][..., 0] = 2e-4

    def total(*drawn):
        sampled = pyro.condition(kernel.pyro_sample_from_prior, dict(zip(values, drawn, strict=True)))()
        return sampled(x).to_dense().square().sum()

    assert torch.autograd.gradcheck(total, [v.requires_grad_() for v in values.values()], fast_mode=True)
    assert_close(kernel(x).to_dense(), before, 0)


@pytest.mark.parametrize("options", [{}, {"heterogeneity_by_order": True, "active_dims": [1, 0, 3]}], ids=str)
def test_each_loaded_sample_predicts_as_it_does_alone(options):
    x, y, test = table(20), torch.randn(20).double(), table(4)
    model = Regression(x, y, scramble(HarnessKernel.from_data(x, [3], **options)))
    samples = draws(model, 3)
    alone = [
        pyro.condition(model.pyro_sample_from_prior, {k: v[i] for k, v in samples.items()})().eval()(test)
        for i in range(3)
    ]
    model.pyro_load_from_samples(samples)
    batch = model.eval()(test.expand(3, -1, -1))
    assert_close(batch.mean, torch.stack([one.mean for one in alone]), 1e-8)
    assert_close(batch.variance, torch.stack([one.variance for one in alone]), 1e-8)


def test_a_kernel_basis_refuses_samples_and_stays_as_it_was():
    kernel = HarnessKernel.from_data(table(20), [3], basis=KernelBasis(MaternKernel()))
    with pytest.raises(NotImplementedError, match="KernelBasis"):
        kernel.pyro_load_from_samples(draws(kernel, 4))
    assert kernel.batch_shape == ()


@pytest.mark.slow
def test_nuts_finds_the_column_that_matters():
    x = table(40, 2, levels=())
    y = 2 * x[:, 0] + 0.3 * torch.randn(40)
    kernel = FunctionalAnovaKernel.from_data(x, 1, order_specific=False, eta_constraint=Interval(0.0, 10.0))
    model = Regression(x, y, kernel)

    def joint():
        sampled = model.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled(x)), obs=y)

    chain = pyro.infer.MCMC(pyro.infer.NUTS(joint, max_tree_depth=3), 20, 30, disable_progbar=True)
    chain.run()
    model.pyro_load_from_samples(chain.get_samples())
    kappa = model.covar_module.kappa
    assert len(kappa[:, 0].unique()) > 10
    assert kappa[:, 0].median() > 3 * kappa[:, 1].median()
