import pytest
import torch
from gpytorch.kernels import RBFKernel

from gp_harness import FunctionalAnovaKernel, HarnessKernel, HierarchicalGroupKernel
from tests.kernels.reference import assert_close, brute_anova, brute_harness, mixed_table, scramble, table


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("levels", [(3,), (2, 3), (2, 2, 2)], ids=str)
def test_it_equals_the_papers_sum_over_subsets(order, levels, device):
    x = mixed_table(24, levels, device)
    groups = range(5, 5 + len(levels))
    kernel = HarnessKernel.from_data(x, groups, order, categorical_dims=[3], group_options={"order": order})
    with torch.no_grad():
        expected = brute_harness(scramble(kernel), x, x)
    assert_close(kernel(x).to_dense(), expected)
    assert_close(kernel(x[:5], x[3:]).to_dense(), expected[:5, 3:])
    assert_close(kernel(x, diag=True), expected.diagonal())


@pytest.mark.parametrize("seed", range(12))
def test_random_kernels_are_positive_semi_definite_and_consistent(seed):
    torch.manual_seed(seed)
    levels = tuple(torch.randint(1, 5, (seed % 4,)).tolist())
    x = mixed_table(70, levels)
    kernel = HarnessKernel.from_data(
        x[: 5 + 4 * seed],  # the other rows bring unseen groups and categories
        range(5, x.shape[1]),
        1 + seed % 3,
        categorical_dims=[3],
        heterogeneity_by_order=seed % 2 == 0,
        interaction_functions=[None, 1, 2][seed // 4],
    )
    scramble(kernel, 2).anova_kernel.cut = 0.2
    matrix = kernel(x).to_dense()
    assert torch.linalg.eigvalsh(matrix).min() > -1e-12 * matrix.trace()
    assert_close(matrix, matrix.T)
    assert_close(kernel(x, diag=True), matrix.diagonal())
    rows, columns = torch.randperm(70).split([20, 50])
    assert_close(kernel(x[rows], x[columns]).to_dense(), matrix[rows][:, columns])
    if kernel.order <= 2:
        operator, vectors = (
            kernel.structure().operator(x[rows], x[columns]),
            torch.randn(50, 2, dtype=x.dtype),
        )
        assert_close(operator @ vectors, matrix[rows][:, columns] @ vectors)


def test_group_columns_may_stand_anywhere():
    x = table(20)
    expected = HarnessKernel.from_data(x, [3, 4])(x).to_dense()
    moved = x[:, [4, 0, 1, 3, 2]]
    assert_close(HarnessKernel.from_data(moved, [-2, 0])(moved).to_dense(), expected)


def test_the_ablations_fix_tau_and_drop_the_groups():
    x = table(20)
    kernel = HarnessKernel.from_data(x, [3, 4], order_specific=False)
    assert not any("tau" in name for name, _ in kernel.named_parameters())
    assert (kernel.anova_kernel.tau == 1).all()
    skim = scramble(HarnessKernel.from_data(x[:, :3], order_specific=False))
    assert skim.group_kernel is None
    assert_close(skim(x[:, :3]).to_dense(), brute_anova(skim.anova_kernel, x[:, :3], x[:, :3]))


def test_rho_scales_the_groups_departures():
    x = table(20)
    kernel = scramble(HarnessKernel.from_data(x, [3, 4], heterogeneity_by_order=True))
    kernel.rho = 1.0
    assert_close(kernel(x).to_dense(), brute_harness(kernel, x, x))
    kernel.rho = 0.0
    shared = kernel.group_kernel.eta[0] ** 2 * kernel.anova_kernel(x[:, :3]).to_dense()
    assert_close(kernel(x).to_dense(), shared)


def test_a_table_of_codes_alone_gives_the_group_kernel():
    x = table(20, 0)
    kernel = HarnessKernel.from_data(x, [0, 1])
    assert_close(kernel(x).to_dense(), kernel.group_kernel(x).to_dense(), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: HarnessKernel.from_data(x, [3, 3]), ValueError, "group_dims"),
        (lambda x: HarnessKernel.from_data(x, [5]), ValueError, "group_dims"),
        (lambda x: HarnessKernel.from_data(x, [0]), ValueError, "integers"),
        (lambda x: HarnessKernel.from_data(x, [4], active_dims=[0, 1]), ValueError, "must include"),
        (lambda x: HarnessKernel(RBFKernel()), TypeError, "multiply"),
        (
            lambda x: HarnessKernel(FunctionalAnovaKernel(2), HierarchicalGroupKernel(2)),
            ValueError,
            "group_dims",
        ),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(table(9))
