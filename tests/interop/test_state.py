"""Failed calls, state dicts of another layout, and GPyTorch's global settings."""

import copy

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import InducingPointKernel, MaternKernel, RBFKernel, ScaleKernel

from gp_harness import (
    Basis,
    CosineBasis,
    DivideAndRecombineStrategy,
    HarnessClassifier,
    HarnessKernel,
    HierarchicalGroupKernel,
    KernelBasis,
    LeaveMOutCV,
    coefficient_tables,
)
from tests.inference.models import Classifier
from tests.kernels.reference import assert_close, scramble, table


class Cubic(Basis):
    def forward(self, u):
        return torch.stack([u, u**2, u**3], dim=-1)


def shuffled(x):
    return HarnessKernel.from_data(x, [3], active_dims=[2, 0, 1, 3, 4])


@pytest.mark.parametrize(
    "make",
    [
        shuffled,
        lambda x: HierarchicalGroupKernel.from_data(x, active_dims=[4, 3]),
        lambda x: ScaleKernel(shuffled(x)),
        lambda x: RBFKernel() + ScaleKernel(shuffled(x)),
        lambda x: shuffled(x) * RBFKernel(),
    ],
)
def test_a_failed_call_changes_nothing(make):
    x = table(20)
    kernel = scramble(make(x).double())
    before = kernel(x).to_dense()
    with pytest.raises(ValueError, match="integers"):
        kernel(x + 0.5).to_dense()
    assert_close(kernel(x).to_dense(), before, 0)


@pytest.mark.parametrize(
    "name, saved, built",
    [
        ("group_dims", {"group_dims": [3]}, {"group_dims": [4]}),
        ("group_dims", {"group_dims": [3, 4]}, {"group_dims": [4, 3]}),
        ("interaction_functions", {"interaction_functions": 1}, {"interaction_functions": 2}),
        ("basis", {"basis": Cubic()}, {"basis": CosineBasis(3)}),
        ("order", {"order": 1}, {"order": 2}),
    ],
)
def test_a_state_dict_of_another_layout_is_refused_whole(name, saved, built):
    x = table(30)
    source, target = (ScaleKernel(scramble(HarnessKernel.from_data(x, **o))) for o in (saved, built))
    before = copy.deepcopy(target.state_dict())
    with pytest.raises(RuntimeError, match=f"other {name}"):
        target.load_state_dict(source.state_dict())
    assert_close(target.state_dict(), before, 0)


def test_a_state_dict_crosses_dtypes_and_is_left_whole():
    x = table(30)
    source, target = scramble(HarnessKernel.from_data(x.float(), [3])), HarnessKernel.from_data(table(9), [3])
    state = source.state_dict()
    target.load_state_dict(state)
    assert state.keys() == source.state_dict().keys()
    assert_close(target(x).to_dense(), source.double()(x).to_dense())


@pytest.fixture
def frozen_setting(monkeypatch):
    """Lazy evaluation is off, and any attempt to switch it fails."""
    setting = gpytorch.settings.lazily_evaluate_kernels
    monkeypatch.setattr(setting, "_state", False)
    monkeypatch.setattr(setting, "_set_state", lambda state: pytest.fail("a global setting was changed"))


@pytest.mark.parametrize("wrap", [lambda k: k, ScaleKernel])
@pytest.mark.parametrize("basis", [CosineBasis, lambda: KernelBasis(MaternKernel())])
def test_the_solvers_neither_read_nor_set_lazy_evaluation(frozen_setting, wrap, basis):
    x, test = table(60), table(5)
    kernel = wrap(HarnessKernel.from_data(x, [3, 4], basis=basis()))
    dense, cg = (Classifier(x, x[:, 0] > 0, kernel, solver=s).double().eval() for s in ("dense", "cg"))
    scores = [LeaveMOutCV(m.likelihood, m.train(), 20, seed=0)(m(x), m.train_targets) for m in (dense, cg)]
    assert_close(*scores, 1e-4)
    assert_close(cg.eval()(test).mean, dense.eval()(test).mean, 1e-4)
    assert_close(coefficient_tables(dense).latent_mean(test), dense(test).mean, 1e-6)


@pytest.mark.slow
def test_the_estimator_stays_linear_in_the_rows(frozen_setting):
    x = torch.randn(2500, 2)
    y = torch.bernoulli(x[:, 0].sigmoid())
    assert HarnessClassifier(random_state=0, verbose=False).fit(x.numpy(), y.numpy()).model_.solver == "cg"


def test_a_divided_regression_refuses_gradients_through_its_caches():
    x = torch.rand(20, 2).double()
    model = DivideAndRecombineStrategy(2).attach(SingleTaskGP(x, x[:, :1])).eval()
    with gpytorch.settings.detach_test_caches(False):
        with pytest.raises(NotImplementedError, match="detach_test_caches"):
            model(x[:3])
        with torch.no_grad():
            mean = model(x[:3]).mean
    assert_close(mean, model(x[:3]).mean)


def test_leaving_out_refuses_inducing_points():
    x = torch.rand(20, 2).double()
    model = SingleTaskGP(x, x[:, :1])
    model.covar_module = InducingPointKernel(HarnessKernel.from_data(x), x[:5], model.likelihood)
    with pytest.raises(NotImplementedError, match="base kernel"):
        LeaveMOutCV(model.likelihood, model)
