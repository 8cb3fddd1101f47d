"""Stock `ExactGP` recipes in which only the kernel is changed."""

import copy
import pickle

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel, MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DenseLinearOperator

from gp_harness import FunctionalAnovaKernel, HarnessKernel, HarnessOperator, HierarchicalGroupKernel
from gp_harness.kernels.structure import Structure
from tests.inference.models import Regressor, explained, harness, signal, targets, train
from tests.kernels.reference import assert_close, scramble, table

COVARIATES = [0, 1, 2]


def fit(model, x, y, steps=15):
    losses = train(ExactMarginalLogLikelihood(model.likelihood, model), x, y, steps)
    assert losses[-1] < losses[0] - 0.1
    return model


def groups(x):
    return HierarchicalGroupKernel.from_data(x, active_dims=[3, 4])


KERNELS = {
    "alone": harness,
    "plain": lambda x: HarnessKernel(FunctionalAnovaKernel(3), HierarchicalGroupKernel([2, 3]), [3, 4]),
    "scaled": lambda x: ScaleKernel(harness(x)),
    "active_dims": lambda x: ScaleKernel(harness(x, active_dims=[0, 1, 3, 4])),
    "sum": lambda x: harness(x) + ScaleKernel(RBFKernel(active_dims=COVARIATES)),
    "product": lambda x: harness(x) * LinearKernel(active_dims=[0]) + harness(x),
    "by hand": lambda x: FunctionalAnovaKernel.from_data(x, active_dims=COVARIATES) * groups(x),
    "groups x RBF": lambda x: groups(x) * RBFKernel(active_dims=COVARIATES),
    "Matern x groups": lambda x: ScaleKernel(MaternKernel(active_dims=COVARIATES) * groups(x)),
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_regression_trains_and_predicts(kernel, device):
    x, test = table(200, dtype=torch.float32, device=device).split([150, 50])
    y = targets(x)
    model = fit(Regressor(x, y, KERNELS[kernel](x)).to(device), x, y)
    prediction = model.likelihood(model(test))
    assert explained(prediction.mean, signal(test)) > 0.7
    with gpytorch.settings.fast_pred_var():
        assert_close(model.likelihood(model(test)).variance, prediction.variance, 1e-3)
    assert_close(copy.deepcopy(model)(test).mean, prediction.mean, 1e-4)


def test_a_model_pickles_and_takes_fantasies_after_predicting():
    x = table(40)
    y = targets(x)
    model = Regressor(x[:30], y[:30], harness(x)).double().eval()
    with torch.no_grad():
        mean = model(x[:5]).mean
    assert_close(pickle.loads(pickle.dumps(model))(x[:5]).mean, mean)
    whole = Regressor(x, y, model.covar_module).double().eval()
    assert_close(model.get_fantasy_model(x[30:], y[30:])(x[:5]).mean, whole(x[:5]).mean, 1e-8)


@pytest.mark.parametrize("batch", [(3,), (2, 3)], ids=str)
@pytest.mark.parametrize("shared", [False, True])
def test_a_batched_models_members_are_independent_models(shared, batch):
    x = table(20 * torch.Size(batch).numel()).view(*batch, 20, 5)
    y, index = targets(x), (1,) * len(batch)
    kernel = scramble(harness(x, batch_shape=() if shared else batch))
    model = Regressor(x, y, kernel, batch_shape=batch).double()
    member = Regressor(x[index], y[index], kernel[index]).double()
    values = [
        ExactMarginalLogLikelihood(m.likelihood, m)(m(*m.train_inputs), m.train_targets)
        for m in (model, member)
    ]
    assert_close(values[0][index], values[1])
    test = table(4)
    assert_close(model.eval()(test).variance[index], member.eval()(test).variance)
    assert fit(model, x, y, steps=6)(test).mean.shape == (*batch, 4)


def test_missing_inputs_train_once_the_equality_check_is_off():
    x, test = table(200).split([150, 50])
    y = targets(x)
    x[::6, 1] = x[::4, 2] = test[::3, 2] = torch.nan
    model = Regressor(x, y, harness(x)).double()
    with pytest.raises(RuntimeError, match="train on the training inputs"):
        model(x)
    with gpytorch.settings.debug(False):
        fit(model, x, y)
    assert explained(model(test).mean, signal(test)) > 0.7


def test_a_multitask_kernel_takes_it_as_the_data_kernel():
    class Multitask(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
            self.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
            self.covar_module = MultitaskKernel(harness(x), 2)

        def forward(self, x):
            return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))

    x, test = table(130, dtype=torch.float32).split([100, 30])
    y = torch.stack([targets(x), -targets(x)], dim=-1)
    prediction = fit(Multitask(x, y), x, y)(test)
    assert explained(prediction.mean[:, 1], -signal(test)) > 0.7
    assert prediction.variance.shape == (30, 2)


def test_a_network_before_the_anova_kernel_is_trained():
    class Deep(Regressor):
        def forward(self, x):
            return super().forward(self.scale(self.network(x)))

    x, test = torch.randn(200, 6).split([150, 50])
    y = x.sum(1).tanh()
    model = Deep(x, y, FunctionalAnovaKernel(2, bounds=(-1, 1)))
    model.network, model.scale = torch.nn.Linear(6, 2), gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)
    assert explained(fit(model, x, y, 25)(test).mean, test.sum(1).tanh()) > 0.9


class Hadamard(Regressor):
    """GPyTorch's recipe for one task per row, in which neither factor is a dense matrix."""

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.tasks(x[:, -1].long())))


def hadamard(x, y):
    model = Hadamard(x, y, harness(x))
    model.tasks = IndexKernel(3)
    return model


LARGE = {
    "alone": lambda x, y: Regressor(x, y, harness(x, interaction_functions=2)),
    "scaled": lambda x, y: Regressor(x, y, ScaleKernel(harness(x, active_dims=[0, 2, 3]))),
    "sum": lambda x, y: Regressor(x, y, harness(x) + RBFKernel()),
    "product": lambda x, y: Regressor(x, y, harness(x) * LinearKernel()),
    "hadamard": hadamard,
}


@pytest.mark.filterwarnings("ignore:TypedStorage is deprecated", "ignore:.*[sS]parse.*:UserWarning")
@pytest.mark.parametrize(
    "recipe", [pytest.param(r, marks=[pytest.mark.slow] * (r != "scaled")) for r in LARGE]
)
def test_the_operator_gives_the_dense_matrixs_answers_and_gradients(recipe, monkeypatch):
    x, test = table(820, 2).split([810, 10])
    y = targets(x)
    model = scramble(LARGE[recipe](x, y).double(), 0.2)
    assert isinstance(harness(x)(x).evaluate_kernel(), HarnessOperator)

    def answers():
        torch.manual_seed(0)  # the same probe vectors for the log determinant
        value = ExactMarginalLogLikelihood(model.likelihood, model.train())(model(x), y)
        gradients, prediction = torch.autograd.grad(value, list(model.parameters())), model.eval()(test)
        return value, *gradients, prediction.mean, prediction.variance

    with gpytorch.settings.cg_tolerance(1e-5), gpytorch.settings.eval_cg_tolerance(1e-5):
        structured = answers()
        monkeypatch.setattr(Structure, "operator_is_cheaper", lambda *args: False)
        assert_close(structured, answers(), 1e-3)


def test_an_elementwise_product_with_another_operator_is_exact():
    x = table(810, 2)
    kernel, linear = scramble(harness(x)), LinearKernel().double()
    expected = kernel(x).to_dense() * linear(x).to_dense()
    assert isinstance(kernel(x).mul(linear(x)), DenseLinearOperator)
    for product in ((kernel * linear)(x), (linear * kernel)(x), kernel(x).mul(linear(x))):
        assert_close(product.to_dense(), expected, 1e-7)


@pytest.mark.parametrize(
    ("n", "p", "options"),
    [(500, 2, {}), (900, 30, {}), (900, 2, {"order": 3}), (900, 2, {"batch_shape": [1]})],
)
def test_the_kernel_is_dense_where_the_operator_would_not_serve(n, p, options):
    x = table(n, p, dtype=torch.float32)
    assert isinstance(harness(x, **options).forward(x, x), torch.Tensor)
