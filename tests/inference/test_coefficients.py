import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gp_harness import DivideAndRecombineStrategy, FunctionalAnovaKernel, coefficient_tables
from gp_harness.kernels.structure import low_order_operator
from tests.inference.models import Classifier, Regressor, classifier, harness, labels, regressor, targets
from tests.kernels.reference import LargestTensor, assert_close, mixed_table, scramble, table

KERNELS = {
    "harness": lambda x: harness(
        x, categorical_dims=[3], heterogeneity_by_order=True, interaction_functions=2
    ),
    "scaled": lambda x: ScaleKernel(harness(x, order=1)),
    "anova": lambda x: ScaleKernel(FunctionalAnovaKernel.from_data(x, active_dims=[4, 0, 1])),
}


@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("way", ["dense", "cg", "gaussian"])
def test_the_tables_give_the_models_mean(way, kernel, blocks, device):
    x, test = mixed_table(60, device=device), mixed_table(20, (3, 4), device)
    y, kernel = labels(x.nan_to_num()), KERNELS[kernel](x)
    model = Regressor(x, y, kernel) if way == "gaussian" else Classifier(x, y, kernel, solver=way)
    scramble(model.to(x), 0.3).eval()
    if blocks:
        DivideAndRecombineStrategy(blocks).attach(model)
    tables = pickle.loads(pickle.dumps(coefficient_tables(model)))
    inputs = test if kernel.active_dims is None else test[:, kernel.active_dims]
    assert_close(tables.latent_mean(inputs), model(test).mean.cpu(), 1e-8)


def test_a_stock_models_cache_is_left_alone():
    model, x, _ = regressor()
    expected = copy.deepcopy(model).eval()(x[:5]).mean
    coefficient_tables(model.eval())
    assert_close(model(x[:5]).mean, expected)
    strategy = model.prediction_strategy
    coefficient_tables(model)
    assert model.prediction_strategy is strategy


def test_a_large_stock_regression_gets_its_tables_in_linear_memory():
    x = table(6000)
    y = targets(x)
    with LargestTensor() as largest:
        tables = coefficient_tables(Regressor(x, y, harness(x)).double())
    assert largest.values < 100 * len(x)
    assert (tables.latent_mean(x) - y).std() < 0.45


@pytest.mark.parametrize("way", ["dense", "cg", "divide", "gaussian"])
def test_draws_have_the_dense_variance(way):
    model = regressor(50)[0] if way == "gaussian" else classifier(50, solver="dense")[0]
    if way == "divide":
        DivideAndRecombineStrategy(2).attach(model)
    test = table(30, levels=(3, 4))
    expected = model.eval()(test).variance
    if way == "cg":
        model.solver = "cg"
    ratio = coefficient_tables(model, num_draws=1500).latent_variance(test) / expected
    assert (ratio - 1).abs().max() < 0.13
    assert (ratio.mean() - 1).abs() < 0.05


def test_at_order_three_the_tables_are_the_posterior_of_the_lower_orders():
    model, x, y = classifier(50, order=3)
    anova = model.covar_module.anova_kernel
    anova.eta = anova.eta * torch.tensor([1, 1, 1, 10])
    tables, p = coefficient_tables(model, num_draws=2000), model.eval()(x).mean.sigmoid()
    with torch.no_grad():
        covariance = model.covar_module(x)
        whole, low = covariance.to_dense(), low_order_operator(covariance).to_dense()
    variance = (low - low @ torch.linalg.solve(whole + (1 / (p * (1 - p))).diag(), low)).diagonal()
    assert_close(tables.latent_mean(x), tables.offset + low @ (y - p), 1e-7)
    assert (tables.latent_variance(x) / variance - 1).abs().max() < 0.12


def test_models_that_have_no_tables_are_named():
    model, x, y = classifier(40)
    for other, message in [
        (Classifier(x, y, harness(x) + RBFKernel()), "alone or in a ScaleKernel"),
        (Classifier(x, y, harness(x), gpytorch.means.LinearMean(5)), "constant mean"),
        (Classifier(x, y, harness(x[:2])), "groups that the kernel does not know"),
        (Classifier(None, None, harness(x)), "training data"),
    ]:
        with pytest.raises(ValueError, match=message):
            coefficient_tables(other.double())
    with pytest.raises(ValueError, match="num_draws"):
        coefficient_tables(model).latent_variance(x)
