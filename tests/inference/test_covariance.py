"""A prediction behaves as the distribution with the same dense covariance."""

import copy
import pickle

import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator import to_linear_operator

from tests.inference.models import classifier
from tests.kernels.reference import LargestTensor, assert_close, table

ROWS = torch.tensor([3, 0, 2])
DISTRIBUTIONS = {
    "slice": lambda d: d[..., 1:3],
    "rows": lambda d: d[..., ROWS],
    "first": lambda d: d[0] if d.batch_shape else d[:1],
    "sum": lambda d: d + d + 1.0,
    "scaled": lambda d: d * 3.0,
    "jitter": lambda d: d.add_jitter(),
    "expand": lambda d: d.expand((3, *d.batch_shape)),
    "unsqueeze": lambda d: d.unsqueeze(0),
    "noisy": lambda d: GaussianLikelihood().double()(d),
    "tasks": lambda d: MultitaskMultivariateNormal.from_independent_mvns([d, d]),
}
TENSORS = {
    "rsample": lambda d: d.rsample(torch.Size([2])),
    "base samples": lambda d: d.rsample(base_samples=torch.ones_like(d.mean)),
    "log_prob": lambda d: d.log_prob(torch.ones(3, *d.mean.shape).double()),
    "noisy log_prob": lambda d: GaussianLikelihood().double()(d).log_prob(d.mean + 1),
    "entropy": lambda d: d.entropy(),
    "kl": lambda d: torch.distributions.kl_divergence(d, d * 2.0),
    "stddev": lambda d: d.stddev,
    "product": lambda d: d.lazy_covariance_matrix @ d.mean[..., None],
    "solve": lambda d: d.lazy_covariance_matrix.solve(d.mean[..., None]),
    "entries": lambda d: d.lazy_covariance_matrix[..., ROWS, ROWS.flip(0)],
    "block": lambda d: d.lazy_covariance_matrix[..., :2, 1:].mT.to_dense(),
    "off diagonal": lambda d: d.lazy_covariance_matrix[..., :3, 1:].diagonal(dim1=-2, dim2=-1),
    "row": lambda d: d.lazy_covariance_matrix[..., 1, :],
    "float": lambda d: d.lazy_covariance_matrix.float().to_dense(),
}
for name, change in DISTRIBUTIONS.items():
    TENSORS[name] = lambda d, change=change: change(d).covariance_matrix.sum() + change(d).variance


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return classifier(30)[0].eval()


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("operation", TENSORS)
def test_values_and_input_gradients_are_those_of_the_dense_distribution(model, operation, batch):
    x = table(4 * torch.Size(batch).numel()).view(*batch, 4, 5).requires_grad_()
    other, results = model(x), []
    for dist in (model(x), MultivariateNormal(other.mean, to_linear_operator(other.covariance_matrix))):
        torch.manual_seed(1)
        value = TENSORS[operation](dist)
        results.append((value, *torch.autograd.grad(value.sum(), x)))
    assert_close(*results, 1e-8)


def test_input_gradients_match_finite_differences(model):
    x = table(4).view(2, 2, 5)

    def moments(covariates):
        output = model(torch.cat([covariates, x[..., 3:]], dim=-1))
        return output.mean, output.variance, output.covariance_matrix

    assert torch.autograd.gradcheck(moments, x[..., :3].clone().requires_grad_(), fast_mode=True)


def test_a_prediction_can_be_copied_pickled_and_detached(model):
    x = table(4)
    expected = model(x).covariance_matrix
    for clone in (copy.deepcopy(model(x)), pickle.loads(pickle.dumps(model(x)))):
        assert_close(clone.covariance_matrix, expected)
    assert not model(x.requires_grad_()).lazy_covariance_matrix.detach().to_dense().requires_grad


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_prediction_outlasts_changes_to_the_model_and_its_inputs(solver):
    model, x, _ = classifier(30, solver=solver)
    test = x[:4].clone()
    expected, pending = copy.deepcopy(model).eval()(test).variance, model.eval()(test)
    model.train().covar_module.anova_kernel.kappa = 0.0
    model.float()
    test.zero_()
    assert_close(pending.variance, expected)
    assert model.covar_module.training
    assert not model.covar_module.anova_kernel.kappa.any()


def test_a_batch_of_candidates_shares_one_factor():
    model, test = classifier(100)[0].eval(), table(600).view(300, 2, 5)
    with LargestTensor() as largest:
        covariance = model(test).covariance_matrix
    assert largest.values < 300 * 100 * 100 / 10
    assert_close(covariance[7], model(test[7]).covariance_matrix)


def test_a_joint_covariance_that_cannot_fit_is_refused(model, monkeypatch):
    prediction = model(table(5000))
    monkeypatch.setattr("gp_harness.memory.memory_budget", lambda device: 1e6)
    with pytest.raises(MemoryError, match=r"\.variance"):
        prediction.sample()
