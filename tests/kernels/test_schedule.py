import pytest
import torch
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from gp_harness import LeaveMOutCV, SparsitySchedule
from tests.inference.models import Classifier, Regressor, explained, harness, labels, signal, targets, train
from tests.kernels.reference import table


@pytest.mark.parametrize("scheduled", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_classifier_learns_the_signal_and_closes_noise_only_on_the_schedule(scheduled):
    x, test = table(2000, 8, dtype=torch.float32).split([1500, 500])
    y = labels(x)
    model = Classifier(x, y, harness(x, interaction_functions=2))
    schedule = SparsitySchedule(model, 60)
    train(LeaveMOutCV(model.likelihood, model, 500, 200), x, y, 60, after_step=scheduled and schedule.step)
    kappa = model.covar_module.anova_kernel.kappa
    assert kappa[:2].min() > 2 * kappa[2:].max()
    assert (kappa == 0).sum() >= 5 if scheduled else (kappa > 0).all()
    assert explained(model(test).mean, signal(test)) > 0.85


def test_a_stock_regression_reaches_exact_zeros():
    x = table(400, 6, dtype=torch.float32)
    y = targets(x)
    model = Regressor(x, y, harness(x))
    objective = ExactMarginalLogLikelihood(model.likelihood, model)
    train(objective, x, y, 50, after_step=lambda i: SparsitySchedule(model, 50).step(i))
    assert (model.covar_module.anova_kernel.kappa > 0).tolist() == [True] * 2 + [False] * 4


def test_the_cut_waits_then_rises_and_spares_the_largest_gate():
    kernel = harness(table(20))
    kernel.anova_kernel.kappa = torch.tensor([0.1, 0.01, 0.01])
    schedule, cuts = SparsitySchedule(kernel, 10), []
    for _ in range(12):
        schedule.step()
        cuts.append(kernel.group_kernel.cut)
    assert cuts == pytest.approx([0] * 5 + [0.0625, 0.125, 0.1875] + [0.25] * 4)
    assert (kernel.anova_kernel.kappa > 0).tolist() == [True, False, False]


def test_misuse_is_named():
    with pytest.raises(ValueError, match="holds no HARNESS"):
        SparsitySchedule(RBFKernel(), 10)
    with pytest.raises(ValueError, match="final_cut"):
        SparsitySchedule(harness(table(9)), 10, final_cut=1)
