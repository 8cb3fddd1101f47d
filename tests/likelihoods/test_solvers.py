"""Every family, through every solver."""

import pickle

import pytest
import torch

from gp_harness import (
    DivideAndRecombineStrategy,
    LaplaceMarginalLogLikelihood,
    LeaveMOutCV,
    coefficient_tables,
)
from tests.interop.test_devices import assert_no_default_device
from tests.kernels.reference import assert_close
from tests.likelihoods.families import FAMILIES, Model, harness_model, rows_of

pytestmark = pytest.mark.parametrize("family", FAMILIES)


def part(model, rows):
    """The model on some of its rows."""
    x, y = model.train_inputs[0][rows], model.train_targets[rows]
    options = {"sample_weight": model.sample_weight[rows], "offset": model.train_offset[rows]}
    result = Model(x, y, pickle.loads(pickle.dumps(model.likelihood)), model.covar_module, **options)
    result.mean_module = model.mean_module
    return result.eval()


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_predictions_come_from_the_mode_and_leave_out_the_offset(family, solver):
    model, x, _ = harness_model(family, solver=solver)
    mean = model.eval()(x).mean
    departure = (mean - model.mean_module(x)).detach().requires_grad_()
    (slope,) = torch.autograd.grad(-rows_of(model).profiled(departure).loss(departure), departure)
    assert_close(model.covar_module(x).to_dense() @ slope, departure, 1e-4)
    assert_close(coefficient_tables(model).latent_mean(x), mean, 1e-5)


@pytest.mark.parametrize("way", ["dense", "cg", "evidence"])
def test_objectives_have_the_gradients_of_their_values(family, way):
    model, x, y = harness_model(family, solver="cg" if way == "cg" else "dense")
    objective = LeaveMOutCV(model.likelihood, model, 15, 40, frozen=True)
    if way == "evidence":
        objective = LaplaceMarginalLogLikelihood(model.likelihood, model)
    objective(model(x), y).backward()
    for module in (model.likelihood, model.mean_module, model.covar_module):
        moves = [(p, torch.randn_like(p)) for p in module.parameters()]
        values = []
        for size in (1e-3, -2e-3, 1e-3) if moves else ():
            with torch.no_grad():
                for parameter, move in moves:
                    parameter += size * move
                values.append(float(objective(model(x), y)))
        if moves:
            slope = float(sum((p.grad * move).sum() for p, move in moves))
            assert slope == pytest.approx((values[0] - values[1]) / 2e-3, rel=1e-3, abs=2e-5)


def test_divide_and_recombine_averages_its_blocks(family):
    model, x, _ = harness_model(family)
    strategy = DivideAndRecombineStrategy(2)
    expected = sum(part(model, rows)(x[:9]).mean for rows in strategy.blocks(len(x))) / 2
    assert_close(strategy.attach(model).eval()(x[:9]).mean, expected, 1e-6)


def test_held_out_means_are_predictions(family):
    model, x, y = harness_model(family)
    batch, held = torch.arange(45), torch.arange(45, 60)
    mean = LeaveMOutCV(model.likelihood, model).held_out_mean(model(x), y, batch, held)
    assert_close(mean, part(model, batch)(x[held]).mean, 1e-6)


def test_a_weight_of_two_is_a_repeated_row(family):
    model, x, _ = harness_model(family, n=30)
    weight = torch.randint(3, (30,))
    model.set_train_data(sample_weight=torch.ones(30))
    repeated = part(model, torch.arange(30).repeat_interleave(weight))
    model.set_train_data(sample_weight=weight)
    assert_close(model.eval()(x).mean, repeated(x).mean, 1e-6)
    assert_close(model(x).variance, repeated(x).variance, 1e-6)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_single_precision_agrees_even_in_inference_mode(family, solver):
    model, x, _ = harness_model(family, dtype=torch.float32, solver=solver)
    with torch.inference_mode():
        single = model.eval()(x).mean
    assert single.dtype == torch.float32
    assert_close(single.double(), model.double()(x.double()).mean, 2e-2)


def test_no_tensor_is_made_on_the_default_device(family):
    model, x, y = harness_model(family, n=30, solver="dense")

    def job():
        value = LaplaceMarginalLogLikelihood(model.likelihood, model.train())(model(x), y)
        latent, rows = model.eval()(x), rows_of(model)
        return (
            value,
            model.likelihood.log_marginal(y, latent),
            rows.mean_shift(),
            rows.statistics(latent.mean),
        )

    assert_no_default_device(job)
