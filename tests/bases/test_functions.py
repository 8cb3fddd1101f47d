import copy
import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior

from gp_harness import Basis, CosineBasis, FunctionalAnovaKernel, KernelBasis
from gp_harness.bases.continuous import warp
from tests.inference.models import Regressor, explained, harness, train
from tests.kernels.reference import assert_close, brute_anova, column_kernels, scramble, table


class Cubic(Basis):
    def forward(self, u):
        return torch.stack([u, u**2, u**3], dim=-1)


def test_a_subclass_supplies_the_functions():
    x = table(40, levels=())
    kernel = scramble(FunctionalAnovaKernel.from_data(x, basis=Cubic()))
    parts = column_kernels(kernel, x, x)
    assert torch.linalg.matrix_rank(parts).tolist() == [3, 3, 3]
    assert parts.mean(-1).abs().max() < 1e-12
    assert_close(kernel(x).to_dense(), brute_anova(kernel, x, x))


def test_a_stock_kernel_is_centred_and_interpolated_at_any_lengthscale():
    x, rbf = table(50, 1, levels=()), RBFKernel()
    kernel = FunctionalAnovaKernel.from_data(x, basis=KernelBasis(rbf, grid_size=64))
    u = warp(x.T, kernel.bases.knots, kernel.bases.positions).T
    centring = torch.eye(50, dtype=x.dtype) - 1 / 50
    for lengthscale in (0.4, 2.0):
        rbf.lengthscale = lengthscale
        part = column_kernels(kernel, x, x)[0]
        assert part.mean(0).abs().max() < 1e-7
        assert_close(part, centring @ rbf(u).to_dense() @ centring, 5e-3)


@pytest.mark.slow
def test_one_lengthscale_per_column_is_learned_and_is_not_a_batch_of_models():
    x = table(150, 2, dtype=torch.float32)
    y = (4 * x[:, 0]).sin() + x[:, 1] / 2
    inner = MaternKernel(batch_shape=torch.Size([2]), lengthscale_prior=GammaPrior(2.0, 1.0))
    model = Regressor(x, y, ScaleKernel(harness(x, order=1, basis=KernelBasis(inner, 24))))
    assert model.covar_module(x).shape == (150, 150)
    train(ExactMarginalLogLikelihood(model.likelihood, model), x, y, steps=30)
    wiggly, straight = inner.lengthscale.flatten().tolist()
    assert wiggly < straight / 2
    mean = model(x[:99]).mean
    assert explained(mean, y[:99]) > 0.9
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model.train()))):
        assert_close(clone.eval()(x[:99]).mean, mean, 1e-4)


def test_batch_indexing_leaves_the_basis_kernel_alone():
    x = table(20, 2, levels=())
    basis = KernelBasis(RBFKernel(batch_shape=torch.Size([2])))
    kernel = scramble(ScaleKernel(FunctionalAnovaKernel.from_data(x, basis=basis, batch_shape=[3])).double())
    assert_close(kernel[1](x).to_dense(), kernel(x).to_dense()[1])


class Learned(Cubic):
    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.zeros(()))


class Singular(Basis):
    def forward(self, u):
        return u.log()[..., None]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: CosineBasis(0), ValueError, "num_functions"),
        (lambda: KernelBasis(RBFKernel(), 1), ValueError, "grid_size"),
        (RBFKernel, TypeError, "Wrap a kernel in KernelBasis"),
        (Learned, ValueError, "would not stay centred"),
        (Singular, ValueError, "finite"),
        (Basis, NotImplementedError, "must define forward"),
        (lambda: KernelBasis(RBFKernel(batch_shape=torch.Size([5]))), ValueError, "one per column"),
    ],
)
def test_an_unusable_basis_is_refused(make, error, message):
    x = torch.randn(20, 2)
    with pytest.raises(error, match=message):
        FunctionalAnovaKernel.from_data(x, basis=make())(x).to_dense()
