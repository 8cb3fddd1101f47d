import pytest
import torch
from gpytorch.kernels import LinearKernel, RBFKernel, ScaleKernel

from gp_harness import (
    ConvergenceWarning,
    DivideAndRecombineStrategy,
    LaplaceMarginalLogLikelihood,
    LeaveMOutCV,
)
from tests.inference.models import Classifier, Regressor, classifier, harness, labels, targets
from tests.kernels.reference import assert_close, table

OUTCOMES = {
    "separable": lambda x: x[:, 0] > 0,
    "1% events": lambda x: x[:, 0] + torch.randn(len(x)).to(x) > 3.1,
    "one class": lambda x: x[:, 0] > 99,
}


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize("scale", [1.0, 30.0])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_newton_reaches_the_mode(outcome, scale, solver, device):
    x = table(400, device=device)
    y, kernel = OUTCOMES[outcome](x), harness(x)
    kernel.anova_kernel.eta = scale * kernel.anova_kernel.eta
    model = Classifier(x, y, kernel, solver=solver).to(x)
    model.mean_module.constant = 4.0  # a poor start, from which full steps overshoot
    mode = model.eval()(x).mean
    assert_close(mode, 4 + kernel(x).to_dense() @ (y.double() - mode.sigmoid()), 1e-6 * scale**2)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_it_warns_when_it_stops_short(solver):
    model, x, _ = classifier(solver=solver, max_newton_steps=1)
    with pytest.warns(ConvergenceWarning, match="max_newton_steps"):
        model.eval()(x)


def repeated_rows():
    """Few distinct rows and near-copies of a column, so that the matrix is far from full rank."""
    x = table(30, dtype=torch.float32).repeat(12, 1)
    x[:, 2] = x[:, 0] + 1e-4 * x[:, 2]
    return x


KERNELS = {"harness": harness, "rbf": lambda x: RBFKernel(), "linear": lambda x: LinearKernel()}


@pytest.mark.parametrize("scale", [1e-2, 1e3, 1e7])
@pytest.mark.parametrize("kernel", KERNELS)
def test_float32_survives_a_singular_matrix_at_any_scale(kernel, scale):
    x = repeated_rows()
    y = labels(x)
    model = Classifier(x, y, ScaleKernel(KERNELS[kernel](x)))
    model.covar_module.outputscale = scale
    for kind in (LeaveMOutCV, LaplaceMarginalLogLikelihood):
        kind(model.likelihood, model)(model(x), y).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    single = model.likelihood(model.eval()(x[:30])).probs
    double = model.likelihood(model.double()(x[:30].double())).probs
    assert (single - double).abs().mean() < (0.002 if scale < 1e6 else (double - 0.5).abs().mean() / 1.5)


def test_float32_survives_nearly_noiseless_regression():
    x = repeated_rows()
    y = targets(x[:30]).repeat(12)
    model = DivideAndRecombineStrategy(1).attach(Regressor(x, y, ScaleKernel(harness(x))))
    model.covar_module.outputscale, model.likelihood.noise = 1e3, 2e-4
    prediction = model.eval()(x[:30])
    assert_close(prediction.mean, y[:30], 0.05)
    assert (prediction.variance > 0).all()
