import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.priors import GammaPrior, NormalPrior

from gp_harness import HarnessKernel, KernelBasis, LaplaceMarginalLogLikelihood, LeaveMOutCV
from tests.inference.models import Classifier, Regressor, classifier, harness, labels, regressor, targets
from tests.kernels.reference import LargestTensor, assert_close, scramble, table


def frozen(model, **options):
    return LeaveMOutCV(model.likelihood, model, **{"m": 15, "batch_size": 30, "frozen": True} | options)


def assert_gradients_match_differences(value, tensors):
    """Along one random direction in each tensor."""
    for tensor, gradient in zip(tensors, torch.autograd.grad(value(), tensors), strict=True):
        step = 1e-5 * torch.randn(tensor.shape, dtype=tensor.dtype).to(tensor) * (gradient != 0)
        with torch.no_grad():
            tensor += step
            above = value()
            tensor -= 2 * step
            below = value()
            tensor += step
        assert gradient.any()
        assert float((gradient * step).sum()) == pytest.approx(float(above - below) / 2, rel=2e-4, abs=2e-12)


@pytest.mark.parametrize("variant", ["plain", "by order", "learned basis", "inputs"])
@pytest.mark.parametrize("way", ["dense", "cg", "evidence", "gaussian"])
def test_gradients_match_finite_differences(way, variant, device):
    x = table(50, device=device)
    options = {
        "by order": {"heterogeneity_by_order": True, "interaction_functions": 2},
        "learned basis": {"basis": KernelBasis(RBFKernel(), 5)},
    }.get(variant, {})
    kernel = ScaleKernel(harness(x, **options))
    if way == "gaussian":
        y = targets(x)
        model = Regressor(x, y, kernel)
    else:
        y, mean, solver = labels(x), gpytorch.means.LinearMean(5), "cg" if way == "cg" else "dense"
        model = Classifier(x, y, kernel, mean, sample_weight=2 * torch.rand(50), solver=solver)
    scramble(model.to(x), 0.3)
    for part in (kernel.base_kernel.anova_kernel, kernel.base_kernel.group_kernel):
        for name in ("kappa", "tau", "eta"):
            part.set_prior(name, None)
    objective = LaplaceMarginalLogLikelihood(model.likelihood, model) if way == "evidence" else frozen(model)
    if way == "cg":
        objective.tolerance = 1e-24
    covariates = (0.9 * x[:, :3] + 0.01).requires_grad_(variant == "inputs")  # off the bases' knots
    tensors = [covariates] if variant == "inputs" else [p for p in model.parameters() if p.requires_grad]
    assert_gradients_match_differences(
        lambda: objective(model.forward(torch.cat([covariates, x[:, 3:]], dim=1)), y), tensors
    )


def test_both_solvers_give_the_same_value_and_gradient_from_a_warm_start():
    model, x, y = classifier()
    model.covar_module.anova_kernel.kappa = torch.tensor([0.7, 0.4, 0.0])
    results = []
    for model.solver in ("dense", "cg"):
        objective = frozen(model, frozen=False)
        value = sum(objective(model(x), y) for _ in range(3))
        results.append((value, *torch.autograd.grad(value, list(model.parameters()))))
    assert_close(*results, 1e-6)


def test_the_value_is_the_held_out_log_likelihood_plus_the_priors():
    weight = torch.rand(80).double()
    model, x, y = classifier(sample_weight=weight)
    model.mean_module.register_prior("mean_prior", NormalPrior(1.0, 2.0), "constant")
    objective = frozen(model)
    batch, held = objective.draw(80)
    part = Classifier(x[batch], y[batch], model.covar_module, model.mean_module, sample_weight=weight[batch])
    value = objective(model(x), y)
    score = model.likelihood(part.eval()(x[held]).mean).log_prob(y[held]) @ weight[held] / weight[held].sum()
    priors = sum(prior.log_prob(get(module)).sum() for _, module, prior, get, _ in model.named_priors())
    assert_close(value, score + priors / weight.sum(), 1e-8)


@pytest.mark.parametrize("noise", ["learned", "fixed"])
@pytest.mark.parametrize("kernel", [harness, lambda x: MaternKernel()], ids=["harness", "matern"])
def test_leaving_one_out_under_a_gaussian_likelihood_is_the_closed_form(kernel, noise):
    x = table(15)
    y = targets(x)
    likelihood = (
        GaussianLikelihood() if noise == "learned" else FixedNoiseGaussianLikelihood(torch.rand(15) + 0.1)
    )
    model = scramble(Regressor(x, y, kernel(x), likelihood).double())
    marginal = likelihood(model(x))
    precision = marginal.covariance_matrix.inverse()
    expected = y - precision @ (y - marginal.mean) / precision.diagonal()
    objective, rows = frozen(model, m=1, batch_size=None), torch.arange(15)
    means = [objective.held_out_mean(model(x), y, rows[rows != i], rows[i, None]) for i in rows]
    assert_close(torch.cat(means), expected)
    row = int(objective.draw(15)[1])
    density = torch.distributions.Normal(expected, precision.diagonal() ** -0.5).log_prob(y)
    stock = gpytorch.mlls.LeaveOneOutPseudoLikelihood(likelihood, model)(model(x), y)
    assert_close(objective(model(x), y), stock - density.mean() + density[row])


def test_each_member_of_a_gaussian_batch_gets_its_own_priors():
    x = table(60).view(2, 30, 5)
    y, prior = targets(x), GammaPrior(2.0, 1.0)
    likelihood = GaussianLikelihood(noise_prior=prior, batch_shape=torch.Size([2]))
    model = scramble(Regressor(x, y, harness(x, batch_shape=[2]), likelihood, [2]).double())
    member = Regressor(x[1], y[1], model.covar_module[1], GaussianLikelihood(noise_prior=prior)).double()
    member.likelihood.noise, member.mean_module.constant = likelihood.noise[1], model.mean_module.constant[1]
    assert_close(frozen(model)(model(x), y)[1], frozen(member)(member(x[1]), y[1]))


def test_draws_are_fresh_seeded_or_frozen():
    model, x, y = classifier()

    def values(**options):
        objective = frozen(model, **options)
        return [objective(model(x), y).item() for _ in range(3)]

    assert len(set(values())) == 1
    fresh = values(frozen=False, seed=4)
    assert len(set(fresh)) == 3
    assert fresh == values(frozen=False, seed=4) != values(frozen=False, seed=5)


@pytest.mark.parametrize(
    ("m", "batch_size", "sizes"), [(10, 20, (20, 10)), (30, 800, (20, 30)), (None, None, (40, 10))]
)
def test_the_batch_is_what_the_held_out_rows_leave(m, batch_size, sizes):
    batch, held = frozen(classifier(9)[0], m=m, batch_size=batch_size).draw(50)
    assert (len(batch), len(held)) == sizes
    assert len(torch.cat([batch, held]).unique()) == sum(sizes)


@pytest.mark.parametrize(
    "convert", [lambda s: s, lambda s: s.tolist(), lambda s: np.char.add("p", s.numpy().astype(str))]
)
@pytest.mark.parametrize("m", [1, 20, 79])
def test_a_subject_is_never_on_both_sides(m, convert):
    subjects = torch.randint(12, (80,)) ** 2
    objective = frozen(classifier()[0], m=m, subjects=convert(subjects), frozen=False)
    for _ in range(20):
        batch, held = objective.draw(80)
        assert min(len(batch), len(held)) > 0
        assert not torch.isin(subjects[batch], subjects[held]).any()


@pytest.mark.parametrize("make", [classifier, regressor])
def test_the_kernel_is_evaluated_on_the_draw_alone(make, monkeypatch):
    model, x, y = make(5000)
    sizes, forward = [], HarnessKernel.forward
    monkeypatch.setattr(
        HarnessKernel, "forward", lambda k, a, b, **p: sizes.append(len(a)) or forward(k, a, b, **p)
    )
    with LargestTensor() as largest:
        frozen(model)(model(x), y).backward()
    assert max(sizes) == 45
    assert largest.values <= x.numel()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must"),
        ({"m": 0.2}, "m must"),
        ({"m": 20}, "less than the 20"),
        ({"batch_size": -1}, "batch_size"),
        ({"subjects": torch.arange(3)}, "each of the 20"),
        ({"subjects": torch.zeros(20)}, "two subjects"),
        ({"subjects": ["a", None] * 10}, "missing"),
    ],
)
def test_misuse_is_named(options, message):
    model, x, y = classifier(20)
    with pytest.raises(ValueError, match=message):
        frozen(model, **options)(model(x), y)
