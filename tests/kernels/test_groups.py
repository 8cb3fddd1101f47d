import pytest
import torch

from gp_harness import HierarchicalGroupKernel
from tests.kernels.reference import assert_close, brute_groups, scramble, table

CODES = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 7]])


def test_a_group_is_named_by_its_whole_path_and_only_those_that_occur_get_parameters():
    kernel = HierarchicalGroupKernel.from_data(CODES)
    assert kernel.paths == [(0,), (1,), (0, 0), (0, 1), (1, 0), (1, 7)]
    assert (kernel.kappa.shape, kernel.tau.shape, kernel.eta.shape) == ((6,), (6, 2), (3,))
    assert_close(kernel(CODES).to_dense()[0, 2], kernel.eta[0] ** 2, 1e-6)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.int64, torch.float32, torch.bool])
def test_codes_of_any_dtype_give_the_same_kernel(dtype):
    codes = CODES.clamp_max(1)
    expected = HierarchicalGroupKernel([2, 2])(codes).to_dense()
    kernel = HierarchicalGroupKernel.from_data(codes.to(dtype))
    assert_close(kernel(codes.to(dtype)).to_dense(), expected)
    assert_close(kernel(codes.to(dtype), diag=True), expected.diagonal(), 1e-6)


def test_one_level_may_be_a_vector_with_any_integers():
    codes = torch.tensor([-3, 2_000_000_001, 2_000_000_000, -3])
    matrix = HierarchicalGroupKernel.from_data(codes)(codes).to_dense()
    assert torch.equal(matrix > matrix.min(), codes[:, None] == codes)


def test_a_large_hierarchy_equals_the_explicit_indicators():
    codes = table(300, 0, levels=(12, 40))
    kernel = scramble(HierarchicalGroupKernel.from_data(codes, order=1))
    assert len(kernel.paths) > 200
    assert_close(kernel(codes[:40]).to_dense(), brute_groups(kernel, codes[:40], codes[:40]))


@pytest.mark.parametrize("seed", range(3))
def test_an_unseen_group_shares_its_known_ancestors_and_has_no_less_variance(seed):
    torch.manual_seed(seed)
    kernel = scramble(HierarchicalGroupKernel.from_data(CODES).double(), 2)
    new = torch.tensor([[0, 5], [0, 6], [9, 0]])
    assert_close(kernel(new, CODES).to_dense(), brute_groups(kernel, new, CODES))
    known, matrix = kernel(CODES, diag=True), kernel(new).to_dense()
    assert matrix[0, 0] >= known[:2].max() - 1e-12
    assert matrix[2, 2] >= known.max() - 1e-12
    assert_close(matrix[0, 1], kernel(CODES).to_dense()[0, 1])
    assert_close(kernel(new[1:], new[:2]).to_dense(), matrix[1:, :2])


def test_a_missing_code_ends_the_path():
    codes = torch.cat([CODES.double(), torch.tensor([[0, torch.nan], [torch.nan, 1]])])
    kernel = scramble(HierarchicalGroupKernel.from_data(codes))
    assert len(kernel.paths) == 6
    assert_close(kernel(codes).to_dense(), brute_groups(kernel, codes, codes))


def test_fractional_codes_name_the_likely_causes():
    kernel = HierarchicalGroupKernel.from_data(CODES)
    for call in (HierarchicalGroupKernel.from_data, lambda codes: kernel(CODES, codes).to_dense()):
        with pytest.raises(ValueError, match=r"integers.*inducing points.*normalisation"):
            call(CODES + 0.25)


@pytest.mark.parametrize("code", [2.0**24, torch.inf])
def test_codes_that_float32_cannot_tell_apart_are_refused(code):
    with pytest.raises(ValueError, match="Number the groups"):
        HierarchicalGroupKernel.from_data(torch.tensor([0.0, code]))


@pytest.mark.parametrize("num_groups", [0, [], [2, 0], [2.5]])
def test_the_plain_constructor_needs_whole_positive_counts(num_groups):
    with pytest.raises(ValueError, match="num_groups"):
        HierarchicalGroupKernel(num_groups)
