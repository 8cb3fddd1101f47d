import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

from gp_harness import DivideAndRecombineStrategy, LeaveMOutCV
from gp_harness.inference import prediction
from tests.inference.models import Classifier, Regressor, classifier, harness, labels, regressor, train
from tests.kernels.reference import LargestTensor, assert_close, table

KERNELS = {
    "harness": harness,
    "stock": lambda x: RBFKernel(),
    "scaled": lambda x: ScaleKernel(harness(x)),
    "sum": lambda x: harness(x) + RBFKernel(),
    "product": lambda x: RBFKernel() * harness(x),
}


def moments(model, x):
    output = model.eval()(x)
    return output.mean, output.variance, output.covariance_matrix


@pytest.mark.parametrize("make", [classifier, regressor])
def test_one_block_is_the_undivided_model(make, device):
    model, test = make(device=device)[0], table(9, device=device)
    expected = moments(model, test)
    assert_close(moments(DivideAndRecombineStrategy(1).attach(model), test), expected)


@pytest.mark.parametrize("lazily", [True, False])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kind", [Classifier, Regressor])
def test_it_averages_the_blocks_under_any_kernel(kind, kernel, lazily):
    x, test = table(40), table(5)
    y, kernel, strategy = labels(x), KERNELS[kernel](x), DivideAndRecombineStrategy(3)
    parts = [moments(kind(x[rows], y[rows], kernel).double(), test) for rows in strategy.blocks(40)]
    with gpytorch.settings.lazily_evaluate_kernels(lazily):
        actual = moments(strategy.attach(kind(x, y, kernel).double()), test)
    assert_close(actual, [sum(values) / 3 for values in zip(*parts, strict=True)])


@pytest.mark.parametrize("make", [classifier, regressor])
def test_it_lasts_through_training_new_data_copies_and_pickles(make):
    model, x, y = make(30)
    plain, strategy = copy.deepcopy(model), DivideAndRecombineStrategy(3)
    moments(strategy.attach(model), x)
    train(LeaveMOutCV(model.likelihood, model), x, y, steps=2)
    for each in (model, plain):
        each.set_train_data(x[:20], y[:20], strict=False)
    plain.load_state_dict(model.state_dict())
    undivided, expected = moments(plain, x), moments(strategy.attach(plain), x)
    assert (undivided[0] - expected[0]).abs().max() > 0.05
    assert_close(moments(model, x), expected)
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(moments(clone, x), expected)
    with pytest.raises(NotImplementedError, match="fantasy"):
        model.get_fantasy_model(x, y)


def test_assigning_it_as_a_classifiers_prediction_strategy_attaches_it():
    model, x, _ = classifier(30)
    expected = moments(DivideAndRecombineStrategy(3).attach(copy.deepcopy(model)), x)
    model.prediction_strategy = DivideAndRecombineStrategy(3)
    assert_close(moments(model, x), expected)


@pytest.mark.parametrize("seed", range(10))
def test_blocks_partition_the_rows_evenly_and_keep_subjects_whole(seed):
    torch.manual_seed(seed)
    n = int(torch.randint(20, 200, ()))
    subjects = (torch.rand(n) ** 3 * 15).long()
    count = int(torch.randint(1, len(subjects.unique()) + 1, ()))
    even = DivideAndRecombineStrategy(count, seed=seed).blocks(n)
    whole = DivideAndRecombineStrategy(count, subjects=subjects, seed=seed).blocks(n)
    for blocks in (even, whole):
        assert len(blocks) == count
        assert min(map(len, blocks)) > 0
        assert torch.equal(torch.cat(blocks).sort().values, torch.arange(n))
    assert max(map(len, even)) - min(map(len, even)) <= 1
    assert sum(len(subjects[rows].unique()) for rows in whole) == len(subjects.unique())
    assert max(map(len, DivideAndRecombineStrategy(block_size=7).blocks(n))) <= 7


def test_block_fits_are_cached_until_the_model_changes(monkeypatch):
    fits, fit_block = [], prediction.fit_block
    monkeypatch.setattr(prediction, "fit_block", lambda *a, **k: fits.append(1) or fit_block(*a, **k))
    model, x, _ = classifier(30)
    DivideAndRecombineStrategy(3).attach(model)
    before = moments(model, x)
    assert_close(moments(model, x), before)
    assert len(fits) == 3
    model.covar_module.anova_kernel.kappa = 0.1
    assert not torch.allclose(moments(model, x)[0], before[0])
    assert len(fits) == 6


@pytest.mark.parametrize(
    ("way", "n"),
    [(way, 3000) for way in ("dense", "cg", "divide", "gaussian")]
    + [pytest.param(way, 100_000, marks=pytest.mark.slow) for way in ("dense", "cg", "divide")],
)
def test_prediction_takes_memory_linear_in_the_test_rows(way, n):
    model = (
        regressor(200)[0]
        if way == "gaussian"
        else classifier(200, solver="cg" if way == "cg" else "dense")[0]
    )
    if way in ("divide", "gaussian"):
        DivideAndRecombineStrategy(2).attach(model)
    test = table(n)
    expected = model.likelihood(model.eval()(test[-3:]))
    with LargestTensor() as largest:
        latent = model(test)
        observed = model.likelihood(latent)
        assert_close((observed.mean[-3:], observed.variance[-3:]), (expected.mean, expected.variance))
        assert latent[torch.tensor([5, 2])].covariance_matrix.shape == (2, 2)
    assert largest.values < 1_500_000
    assert not observed.mean.requires_grad


def test_misuse_is_named():
    with pytest.raises(ValueError, match="num_blocks"):
        DivideAndRecombineStrategy(0)
    with pytest.raises(ValueError, match="must not exceed the 4"):
        DivideAndRecombineStrategy(5).blocks(4)
    with pytest.raises(TypeError, match="LaplaceGP or an ExactGP"):
        DivideAndRecombineStrategy().attach(RBFKernel())
