"""Inputs unlike the rows that built the kernel: codes that moved, and values out of range."""

import pytest
import torch
from gpytorch.kernels import ScaleKernel

from gp_harness import FunctionalAnovaKernel, HarnessKernel, coefficient_tables
from tests.inference.models import Classifier
from tests.kernels.reference import assert_close, mixed_table, table


@pytest.mark.parametrize("step", [1.0, 1 / 3], ids=["whole", "normalised"])
@pytest.mark.parametrize("shift", [1e-4, -0.02])
def test_moved_category_codes_are_refused_and_new_ones_are_not(step, shift):
    x = mixed_table(60)
    x[:, 3] *= step
    kernel, moved, new = HarnessKernel.from_data(x, [5, 6], categorical_dims=[3]), x.clone(), x.clone()
    moved[1, 3] += shift
    with pytest.raises(ValueError, match="Covariate 3 holds category codes"):
        kernel(x, moved).to_dense()
    new[:, 3] = 7 * step
    unseen = kernel(new, x).to_dense()
    kernel.anova_kernel.kappa = kernel.anova_kernel.kappa.detach() * (torch.arange(5) != 3)
    assert_close(unseen, kernel(x).to_dense())


def test_fractional_levels_survive_float32():
    x = torch.arange(30).double()[:, None] % 4 / 3
    kernel = FunctionalAnovaKernel.from_data(x, categorical_dims=[0])
    assert_close(kernel(x.float().double()).to_dense(), kernel(x).to_dense())


def test_category_codes_too_large_for_their_dtype_are_refused():
    with pytest.raises(ValueError, match="Number the levels"):
        FunctionalAnovaKernel.from_data(2.0**24 + torch.arange(6.0), categorical_dims=[0])


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize("rows", [1, 30])
def test_a_batch_out_of_range_gets_one_warning(solver, rows):
    x = table(60)
    kernel = ScaleKernel(HarnessKernel.from_data(x, [3, 4]))
    model = Classifier(x, x[:, 0] > 0, kernel, solver=solver).double().eval()
    far = x[:rows] + torch.tensor([0, 20, 0, 0, 0])
    tabled = coefficient_tables(model).latent_mean(far)
    with pytest.warns(UserWarning, match=r"outside the range.*covariates \[1\]") as caught:
        latent = model(far)
        assert (latent.variance > 0).all()
    assert len(caught) == 1
    assert_close(latent.mean, tabled, 1e-6)


def test_ordinary_rows_and_training_get_no_warning():
    x = torch.randn(2000, 2).double().mul(2).exp()
    kernel = FunctionalAnovaKernel.from_data(x)
    kernel(-x[:9] - 1e5).to_dense()
    kernel.eval()
    for rows in (x[x[:, 0].argmax()][None], torch.randn(50, 2).mul(2).exp(), x[:0], x[:5] * torch.nan):
        kernel(rows).to_dense()
    assert kernel.warn_outside


def test_the_range_follows_a_loaded_state_dict():
    x = table(50, levels=())
    kernel = FunctionalAnovaKernel.from_data(x + 100).eval()
    kernel.load_state_dict(FunctionalAnovaKernel.from_data(x).state_dict())
    kernel(x).to_dense()
    with pytest.warns(UserWarning, match="outside"):
        kernel(x + 100).to_dense()


def test_with_bounds_the_variance_grows_away_from_the_data():
    x, test = torch.rand(40, 1).double(), torch.tensor([[0.5], [2.0], [5.0], [10.0]]).double()
    kernel = HarnessKernel.from_data(x, bounds=(0, 10)).eval()
    cross = kernel(x, test).to_dense()
    explained = cross * torch.linalg.solve(kernel(x).to_dense() + 1e-3 * torch.eye(40), cross)
    variance = kernel(test, diag=True) - explained.sum(0)
    assert variance[0] * 10 < variance[1] < variance[2:].min()
    edge = torch.tensor([[9.99]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(kernel(edge, x).to_dense().sum(), edge)[0] != 0


def test_bounds_count_the_columns_of_x_and_spare_the_codes():
    x = mixed_table(60)
    bounds = torch.tensor([[-9, torch.nan, -1, 0, 0, 0, 0], [9, torch.nan, 2, 3, 0, 1, 2]])
    options = {"group_dims": [5], "categorical_dims": [3], "active_dims": [5, 4, 3, 2, 1, 0]}
    plain, boxed = (
        HarnessKernel.from_data(x, bounds=b, **options).anova_kernel.bases for b in (None, bounds)
    )
    assert boxed.knots[[2, 4]][:, [0, -1]].tolist() == [[-1, 2], [-9, 9]]
    assert_close(boxed.knots[[0, 1, 3]], plain.knots[[0, 1, 3]], 0)


@pytest.mark.parametrize(
    "bounds", [(1, 0), (0, torch.inf), (0, torch.nan), 3, torch.zeros(3, 2), ([0, 0], 1)]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="bounds must be"):
        HarnessKernel.from_data(table(9, levels=()), bounds=bounds)
