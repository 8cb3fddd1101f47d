import pytest
import torch

from gp_harness import CosineBasis
from gp_harness.bases import ColumnBases
from gp_harness.bases.statistics import Role
from tests.kernels.reference import assert_close, mixed_table


def values(bases, x):
    return bases(x, torch.arange(len(bases.column), device=x.device))


def test_every_function_is_centred_on_the_training_rows(device):
    x = mixed_table(200, levels=(), device=device)
    bases = ColumnBases(x, {3}, CosineBasis())
    assert set(bases.role.tolist()) == set(Role)
    assert values(bases, x).mean(0).abs().max() < 1e-12


def test_smooth_functions_are_orthonormal():
    x = torch.rand(500, 1, dtype=torch.float64)
    phi = values(ColumnBases(x, (), CosineBasis()), x)
    assert_close(phi.T @ phi / 500, torch.eye(6, dtype=torch.float64))


def test_a_row_does_not_depend_on_the_other_rows_or_functions():
    x = mixed_table(60, levels=())
    bases = ColumnBases(x, {3}, CosineBasis())
    some = torch.arange(1, len(bases.column), 3)
    assert_close(bases(x[5:9], some), values(bases, x)[5:9, some])


def test_an_unseen_category_and_an_unexpected_missing_value_are_zero():
    x = mixed_table(60, levels=())
    bases = ColumnBases(x, {3}, CosineBasis())
    row = x[1:2].clone()
    row[0, 3], row[0, 0], row[0, 2] = 99, torch.nan, torch.nan
    assert not values(bases, row)[0, torch.isin(bases.column, torch.tensor([0, 2, 3]))].any()


def test_a_two_level_category_is_a_binary_column():
    x = (torch.rand(40, 1) < 0.3).double()
    binary, category = (values(ColumnBases(x, dims, CosineBasis()), x) for dims in ((), {0}))
    assert_close(binary @ binary.T, category @ category.T)


AWKWARD = {
    "constant": lambda v: v * 0 + 3,
    "all missing": lambda v: v * torch.nan,
    "one outlier": lambda v: torch.cat([v[:1] * 1e30, v[1:]]),
    "infinite": lambda v: torch.cat([v[:2] / 0, v[2:]]),
    "nearly constant": lambda v: torch.cat([v[:2], v[2:] * 0]),
    "three values": lambda v: v.round().clamp(-1, 1),
    "mostly zero": lambda v: (v - 1.5).relu(),
    "large offset": lambda v: v + 1e6,
    "tiny": lambda v: v * 1e-20,
    "heavy tail": lambda v: (8 * v).exp(),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_columns_give_bounded_centred_values_and_finite_gradients(kind, dtype):
    x = torch.stack([AWKWARD[kind](torch.randn(1000, dtype=dtype)), torch.randn(1000, dtype=dtype)], dim=1)
    phi = values(ColumnBases(x, (), CosineBasis()), x.requires_grad_())
    assert phi.abs().max() < 4.01
    assert phi.mean(0).abs().max() < 1e-4
    assert torch.autograd.grad(phi.square().sum(), x)[0].isfinite().all()


def test_reference_bases_match_those_made_column_by_column():
    sample = ((torch.arange(1024) + 0.5) / 1024)[:, None].expand(-1, 3)
    expected = ColumnBases(sample, (), CosineBasis()).state_dict()
    torch.testing.assert_close(ColumnBases.for_reference(3, (0, 1), CosineBasis()).state_dict(), expected)


def test_inputs_are_widened_but_never_narrowed():
    x = torch.randint(9, (30, 2))
    wide, narrow = (ColumnBases(x.to(dtype), (), CosineBasis()) for dtype in (torch.float64, torch.float32))
    assert_close(values(wide, x), values(wide, x.double()))
    assert_close(values(wide, x.float()), values(wide, x.double()))
    with pytest.raises(TypeError, match=r"model\.to\(torch.float64\)"):
        values(narrow, x.double())
