from itertools import combinations

import pytest
import torch

from gp_harness.operators import Design, Terms, symmetric_sum
from tests.kernels.reference import assert_close


@pytest.mark.parametrize(("n", "nodes"), [(0, 2), (1, 1), (40, 30), (1500, 3)])
@pytest.mark.parametrize("paired", [[], [1], [0, 1, 2, 4]], ids=str)
def test_both_products_are_those_of_the_explicit_design_matrix(n, nodes, paired, device):
    column = torch.tensor([0, 0, 2, 1, 1], device=device)
    terms = Terms(torch.arange(5, device=device), column, column.new_tensor(paired))
    features, node = torch.randn(n, 5).double().to(device), torch.randint(nodes, (n,)).to(device)
    pairs = [features[:, a] * features[:, b] for a, b in combinations(paired, 2) if column[a] != column[b]]
    explicit = torch.stack([features.new_ones(n), *features.T, *pairs], dim=1)
    explicit = torch.eye(nodes).to(features)[node, :, None] * explicit[:, None]
    design = Design(terms, features, node, nodes)
    table, weight = torch.randn(2, 3, nodes, len(terms)).to(features), torch.randn(2, n).to(features)
    assert_close(design.evaluate(table), torch.einsum("ngd,abgd->abn", explicit, table))
    assert_close(design.moments(weight), torch.einsum("ngd,an->agd", explicit, weight))
    assert_close(design.moments(weight[0], squared=True), torch.einsum("ngd,n->gd", explicit**2, weight[0]))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_symmetric_sum_takes_narrow_and_wide_columns(order):
    column = torch.tensor([0, 2] + [1] * 14 + [2])
    left, right = torch.randn(2, 6, 17, dtype=torch.float64)
    weight = torch.rand(17, dtype=torch.float64)
    parts = torch.stack([left * weight * (column == j) @ right.T for j in range(3)])
    expected = sum((parts[list(subset)].prod(0) for subset in combinations(range(3), order)), 0 * parts[0])
    assert_close(symmetric_sum(order, left, right, weight, column), expected)
    assert_close(symmetric_sum(order, left, right, weight, column, diag=True), expected.diagonal())
