"""Explaining a GPyTorch model with no estimator around it."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from gp_harness import FunctionalAnovaKernel, coefficient_tables, explain
from tests.explain.clinic import fitted
from tests.inference.models import Regressor, classifier, regressor
from tests.kernels.reference import column_kernels, scramble, table

NAMES = {"a": None, "b": None, "c": None, "site": ["North", "South"], "unit": None}


def latent(model, x):
    with torch.no_grad():
        return model.eval()(x).mean


@pytest.mark.parametrize("order", [1, 2, 3, "regression"])
def test_terms_sum_to_the_posterior_mean(order):
    model = (regressor() if order == "regression" else classifier(order=order))[0]
    x = table(30)
    x[0, -1] = x[1, -2] = 9  # unseen groups
    terms = explain.contributions(model, x)
    assert model.training
    assert_allclose(terms.sum(axis=1), latent(model, x), atol=1e-6)
    assert_allclose(explain.shapley_values(model, x.numpy()).sum(axis=1), terms.sum(axis=1))


def test_an_effect_and_its_band_are_those_of_the_exact_posterior():
    x = torch.randn(60, 2, dtype=torch.float64)
    y = x[:, 0].sin() + x.prod(1) + 0.3 * torch.randn(60)
    model = scramble(Regressor(x, y, FunctionalAnovaKernel.from_data(x)).double(), 0.3).requires_grad_(False)
    effect = explain.main_effect(coefficient_tables(model, num_draws=3000), x, "x0", points=7)

    kernel, grid = model.covar_module, torch.tensor(effect["value"].to_numpy())[:, None].expand(-1, 2)
    weight = (kernel.eta[1] * kernel.kappa[0] * kernel.tau[0, 0]) ** 2
    cross, own = (weight * column_kernels(kernel, grid, other)[0] for other in (x, grid))
    gain = cross @ (kernel(x).to_dense() + model.likelihood.noise * torch.eye(60)).inverse()
    sd = (own - gain @ cross.T).diagonal().sqrt()
    assert_allclose(effect["effect"], gain @ (y - model.mean_module.constant), atol=1e-6)
    assert_allclose(effect["upper"] - effect["effect"], 1.96 * sd, rtol=0.06)
    assert_allclose(effect["effect"] - effect["lower"], 1.96 * sd, rtol=0.06)


def test_names_label_the_columns_and_the_codes():
    model, x, _ = classifier()
    departures = explain.heterogeneity(model, x, names=NAMES)
    assert departures["group"].unique().tolist()[:3] == ["North", "North > 0", "North > 1"]
    assert set(departures["term"].dropna()) == {"a", "b", "c"}
    effect = explain.main_effect(model, x, "a", by_group=True, names=NAMES)
    assert (effect["lower"] < effect["effect"]).all()


def test_active_dims_and_a_scale_are_followed():
    x = torch.randn(50, 4, dtype=torch.float64)
    inner = FunctionalAnovaKernel.from_data(x[:, [3, 1]])
    kernel = gpytorch.kernels.ScaleKernel(inner)
    kernel.active_dims = torch.tensor([3, 1])
    model = scramble(Regressor(x, x[:, 3] + x[:, 1], kernel).double(), 0.3)
    rows = torch.randn(9, 4, dtype=torch.float64)
    terms = explain.contributions(model, rows, names=list("abcd"))
    assert list(terms) == ["intercept", "d", "b", "d & b"]
    assert_allclose(terms.sum(axis=1), latent(model, rows), atol=1e-6)


def test_the_estimators_own_model_gives_the_same_numbers():
    model, X = fitted()
    bare = explain.contributions(model.model_, model.encode(X), names=list(X))
    pd.testing.assert_frame_equal(bare, model.contributions(X).reset_index(drop=True), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m, x: explain.importance(m, x[0]), ValueError, r"X must have shape n x 5"),
        (lambda m, x: explain.importance(m, pd.DataFrame(np.asarray(x))), TypeError, "X must be a tensor"),
        (lambda m, x: explain.importance(m, x, names=["a"]), ValueError, "names must hold 5"),
        (lambda m, x: explain.importance(coefficient_tables(m), x), ValueError, "Pass the GPyTorch model"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(*classifier(order=3)[:2])
