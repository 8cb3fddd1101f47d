import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from sklearn.gaussian_process import GaussianProcessClassifier, kernels

from gp_harness import HierarchicalGroupKernel, LaplaceGP, LaplaceMarginalLogLikelihood, LeaveMOutCV
from tests.inference.models import Classifier, classifier, harness, labels, train
from tests.kernels.reference import assert_close, table

SOLVERS = ["dense", "cg"]


def moments(model, x):
    prediction = model.eval()(x)
    return prediction.mean, prediction.variance


def test_it_agrees_with_scikit_learn(device):
    x, test = table(120, device=device).split([90, 30])
    y = labels(x)
    model = Classifier(x, y, ScaleKernel(RBFKernel())).to(x)
    model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale = 4.0, 1.5
    peer = GaussianProcessClassifier(kernels.ConstantKernel(4.0) * kernels.RBF(1.5), optimizer=None)
    peer.fit(x.cpu().numpy(), y.cpu().numpy())
    evidence = LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    assert evidence.item() * len(x) == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-6)
    expected = tuple(map(x.new_tensor, peer.latent_mean_and_variance(test.cpu().numpy())))
    assert_close(moments(model, test), expected, 1e-6)
    probabilities = x.new_tensor(peer.predict_proba(test.cpu().numpy())[:, 1])
    assert_close(model.likelihood(model(test)).probs, probabilities, 1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_the_iterative_solver_equals_the_dense_one(order, device):
    model = classifier(120, order, device=device)[0]
    test = table(30, levels=(3, 4), device=device)  # with unseen groups
    test[::5, 0] = torch.nan
    mean, variance = moments(model, test)
    model.solver = "cg"
    iterative = moments(model, test)
    assert_close(iterative[0], mean, 1e-6)
    assert 0.005 < (iterative[1] / variance).log().abs().max() < 0.35
    assert_close(model(test).covariance_matrix.diagonal(), iterative[1])
    assert_close(model(test.view(5, 6, 5)).variance, iterative[1].view(5, 6))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_weight_of_two_is_a_repeated_row_and_zero_an_absent_one(solver):
    weight = torch.randint(3, (60,))
    weighted, x, y = classifier(60, sample_weight=weight, solver=solver)
    rows = torch.repeat_interleave(weight)
    repeated = Classifier(x[rows], y[rows], weighted.covar_module, weighted.mean_module, solver=solver)
    evidence = [
        LaplaceMarginalLogLikelihood(m.likelihood, m)(m(*m.train_inputs), m.train_targets)
        for m in (weighted, repeated)
    ]
    assert_close(*evidence)
    count = 2 if solver == "dense" else 1
    assert_close(moments(weighted, x)[:count], moments(repeated, x)[:count], 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_every_gate_closed_it_fits_each_groups_rate(solver):
    model, x, _ = classifier(solver=solver)
    model.covar_module.anova_kernel.kappa = 0.0
    mean, variance = moments(model, x)
    assert len(mean.round(decimals=8).unique()) == 6
    assert (variance > 0).all()


@pytest.mark.parametrize("encode", [torch.Tensor.bool, torch.Tensor.long, lambda y: 2 * y.int() - 1])
def test_labels_may_be_boolean_integer_or_signed(encode):
    model, x, y = classifier(30)
    other = Classifier(x, encode(y), model.covar_module, model.mean_module)
    values = [LeaveMOutCV(m.likelihood, m)(m(x), m.train_targets) for m in (model, other)]
    assert_close(*values)
    assert_close(moments(other, x), moments(model, x))


def test_a_stock_kernel_trains_on_a_vector_of_inputs():
    x = torch.linspace(0, 1, 80)
    y = (9 * x).sin() > 0
    model = Classifier(x, y, ScaleKernel(RBFKernel()))
    train(LaplaceMarginalLogLikelihood(model.likelihood, model), x, y, lr=0.3)
    assert ((model.likelihood(model(x)).probs > 0.5) == y).float().mean() > 0.95


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("when", ["before", "after", "never"])
def test_float64_data_work_whenever_double_is_called(when, solver):
    x = table(40, dtype=torch.float32)
    y, data = labels(x), x if when == "after" else x.double()
    expected = moments(Classifier(x.double(), y, ScaleKernel(harness(x.double()))).double(), x.double())[0]
    model = Classifier(data, y, ScaleKernel(harness(data)), solver=solver)
    if when == "after":
        moments(model, x)
    model = model.train() if when == "never" else model.double().train()
    objective = LeaveMOutCV(model.likelihood, model)(model(data), y)
    objective.backward()
    mean, variance = moments(model, data)
    assert objective.dtype == mean.dtype == variance.dtype == torch.float64
    assert_close(mean, expected, 1e-5)


def test_integer_codes_alone_can_be_the_inputs():
    codes = table(40)[:, 3:].long()
    y, kernel = codes[:, 0], HierarchicalGroupKernel.from_data(codes)
    model = Classifier(codes, y, kernel, gpytorch.means.ZeroMean())
    train(LeaveMOutCV(model.likelihood, model), codes, y, steps=2)
    assert torch.equal(model.likelihood(model(codes)).probs > 0.5, y.bool())


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_fit_made_in_inference_mode_still_gives_gradients(solver):
    model, x, _ = classifier(20, solver=solver)
    with torch.inference_mode():
        expected = moments(model, x)
    mean, variance = moments(model, test := x.clone().requires_grad_())
    assert_close((mean, variance), expected)
    assert torch.autograd.grad((mean + variance).sum(), test)[0].any()


def test_set_train_data_replaces_the_rows():
    model, x, y = classifier(40)
    before = moments(model, x)
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(x[:20], y[:20])
    model.set_train_data(x[:20], y[:20], strict=False)
    assert_close(
        moments(model, x), moments(Classifier(x[:20], y[:20], model.covar_module, model.mean_module), x)
    )
    model.set_train_data(x, y, strict=False)
    assert_close(moments(model, x), before)
    model.set_train_data(targets=1 - y)
    assert (moments(model, x)[0] - before[0]).abs().max() > 0.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_survives_copies_pickles_and_state_dicts_after_predicting(solver):
    model, x, y = classifier(40, solver=solver)
    objective = LeaveMOutCV(model.likelihood, model)
    train(objective, x, y, steps=2)
    expected = moments(model, x.clone().requires_grad_())
    fresh = Classifier(x, y, harness(table(5)), solver=solver).double()
    moments(fresh, x)
    fresh.load_state_dict(model.state_dict())
    for clone in (fresh, copy.deepcopy(objective).model, pickle.loads(pickle.dumps(objective)).model):
        assert_close(moments(clone, x), expected)


def test_prior_mode_and_a_model_without_data_give_the_prior():
    model, x, _ = classifier(10)
    prior = model(x).variance
    with gpytorch.settings.prior_mode():
        assert_close(model.eval()(x).variance, prior)
    assert_close(Classifier(None, None, model.covar_module).eval()(x).variance, prior)


def test_a_batch_of_models_is_its_members():
    x = table(60).view(2, 30, 5)
    y, test = labels(x), table(7)
    model = Classifier(x, y, harness(x, batch_shape=[2])).double()
    objectives = [LeaveMOutCV, LaplaceMarginalLogLikelihood]
    train(LeaveMOutCV(model.likelihood, model), x, y, steps=2)
    for i in range(2):
        member = Classifier(x[i], y[i], model.covar_module[i], model.mean_module)
        for kind in objectives:
            whole = kind(model.likelihood, model.train())(model(x), y)
            assert_close(whole[i], kind(member.likelihood, member)(member(x[i]), y[i]))
        assert_close([part[i] for part in moments(model, test)], moments(member, test))
        assert_close(model(test).covariance_matrix[i], member(test).covariance_matrix)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m, x, y: m.get_fantasy_model(x, y), NotImplementedError, "set_train_data"),
        (lambda m, x, y: m(x[:3]), RuntimeError, r"eval\(\)"),
        (lambda m, x, y: m.eval()(x[0]), ValueError, "5 columns"),
        (lambda m, x, y: LaplaceGP(x, y, gpytorch.likelihoods.BernoulliLikelihood()), TypeError, "Laplace"),
        (lambda m, x, y: Classifier(x, y[:3], None), ValueError, "train_y"),
        (lambda m, x, y: Classifier(x, y + 1, None), ValueError, "Labels"),
        (lambda m, x, y: Classifier(x, y, None, sample_weight=-y), ValueError, "sample_weight"),
        (lambda m, x, y: Classifier(x, y, None, solver="lu"), ValueError, "solver"),
        (lambda m, x, y: Classifier(x, y, RBFKernel(), solver="cg").eval()(x), ValueError, "auto"),
        (lambda m, x, y: Classifier(x / 0, y, RBFKernel()).eval()(x), FloatingPointError, "NaN"),
    ],
)
def test_what_it_cannot_do_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(*classifier(12))
