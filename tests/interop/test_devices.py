"""A tensor made without a device lands on "meta" here, and fails as it would beside a GPU's."""

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gp_harness import (
    DivideAndRecombineStrategy,
    KernelBasis,
    LaplaceMarginalLogLikelihood,
    LeaveMOutCV,
    SparsitySchedule,
    coefficient_tables,
)
from tests.inference.models import Classifier, Regressor, harness, labels
from tests.kernels.reference import assert_close, mixed_table


def assert_no_default_device(job):
    expected = job()
    with torch.device("meta"):
        actual = job()
    assert_close(actual, expected)


@pytest.mark.parametrize("variant", ["order 3", "by order", "learned basis"])
def test_kernels_are_built_and_evaluated_on_the_datas_device(variant, device):
    x, test = mixed_table(30, device=device), mixed_table(9, (3, 4), device)
    options = {
        "order 3": {"order": 3, "active_dims": [0, 1, 2, 3, 5, 6]},
        "by order": {"heterogeneity_by_order": True, "interaction_functions": 2},
        "learned basis": {"basis": KernelBasis(RBFKernel())},
    }[variant]

    def job():
        kernel = harness(x, categorical_dims=[3], **options)
        kernel.anova_kernel.kappa = 0.4
        SparsitySchedule(kernel, 1).step()
        operator = kernel.structure().operator(
            *[test if kernel.active_dims is None else test[:, kernel.active_dims]] * 2
        )
        return kernel(test, x).to_dense(), kernel(test, diag=True), operator @ test[:, 0], operator.diagonal()

    assert_no_default_device(job)


@pytest.mark.parametrize("way", ["dense", "cg", "divide", "gaussian"])
def test_training_and_prediction_stay_on_the_models_device(way, device):
    x, test = mixed_table(40, device=device), mixed_table(9, (3, 4), device)
    y, kernel, subjects = labels(x.nan_to_num()), ScaleKernel(harness(x)), torch.arange(40) // 2
    solver = "cg" if way == "cg" else "dense"
    model = (Regressor(x, y, kernel) if way == "gaussian" else Classifier(x, y, kernel, solver=solver)).to(x)

    def job():
        if way in ("divide", "gaussian"):
            DivideAndRecombineStrategy(2, subjects=subjects).attach(model)
        value = LeaveMOutCV(model.likelihood, model.train(), subjects=subjects)(model.forward(x), y)
        if way == "dense":
            value = value + LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradients = torch.autograd.grad(value, list(model.parameters()))
        latent, tables = model.eval()(test), coefficient_tables(model, num_draws=2)
        predictions = (model.likelihood(latent).mean, latent[:3].covariance_matrix, latent.variance)
        scores = model.likelihood.expected_log_prob(y[:9], latent)
        return *gradients, *predictions, scores, tables.latent_mean(test), tables.latent_variance(test)

    assert_no_default_device(job)


def test_every_tensor_of_a_kernel_moves_with_it():
    kernel = harness(mixed_table(20), heterogeneity_by_order=True).to("meta", torch.float32)
    for module in kernel.modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(module).values())
    kinds = {(tensor.device.type, tensor.dtype) for tensor in kernel.state_dict().values()}
    assert kinds - {("meta", torch.int64), ("meta", torch.bool)} == {("meta", torch.float32)}
