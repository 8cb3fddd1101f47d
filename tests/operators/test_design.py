from itertools import combinations

import pytest
import torch

from gp_harness.operators import Design, Terms, Tiling, symmetric_sum
from tests.kernels.reference import assert_close


@pytest.mark.parametrize(
    ("n", "nodes", "crossed"), [(0, 2, 0), (1, 1, 0), (40, 30, 0), (1500, 3, 0), (90, 1, 1), (300, 4, 2)]
)
@pytest.mark.parametrize(
    ("paired", "listed"),
    [([], []), ([1], []), ([0, 1, 2, 4], []), ([], [[0, 2, -1]]), ([], [[1, 3, -1], [0, 2, 4]])],
    ids=str,
)
def test_the_products_are_those_of_the_explicit_design_matrix(n, nodes, crossed, paired, listed, device):
    column = torch.tensor([0, 0, 2, 1, 1], device=device)
    products = column.new_tensor(listed) if listed else None
    terms = Terms(torch.arange(5, device=device), column, column.new_tensor(paired), products)
    features, node = torch.randn(n, 5).double().to(device), torch.randint(nodes, (n, 1))
    for _ in range(crossed):  # three levels, and rows that have none
        level = torch.randint(4, (n, 1))
        node, nodes = torch.cat([node, (nodes - 1 + level) * (level > 0)], dim=1), nodes + 3
    pairs = [[a, b] for a, b in combinations(paired, 2) if column[a] != column[b]]
    factors = [[], *([f] for f in range(5)), *([f for f in row if f >= 0] for row in listed), *pairs]
    values = torch.stack([features[:, row].prod(1) for row in factors], dim=1)
    member = torch.eye(nodes).to(features)[node]
    member[:, 1:, 0] = 0
    explicit = member.sum(1)[:, :, None] * values[:, None]
    design = Design(terms, features, Tiling(node.to(device), nodes, len(paired)))
    table, weight = torch.randn(2, 3, nodes, len(terms)).to(features), torch.randn(2, n).to(features)
    assert_close(design.evaluate(table), torch.einsum("ngd,abgd->abn", explicit, table))
    assert_close(design.moments(weight), torch.einsum("ngd,an->agd", explicit, weight))
    assert_close(design.moments(weight[0], squared=True), torch.einsum("ngd,n->gd", explicit**2, weight[0]))
    own = values[:, : terms.explicit]
    assert_close(design.gram(weight[0].abs()), own.T * weight[0].abs() @ own)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_symmetric_sum_takes_narrow_and_wide_columns(order):
    column = torch.tensor([0, 2] + [1] * 14 + [2])
    left, right = torch.randn(2, 6, 17, dtype=torch.float64)
    weight = torch.rand(17, dtype=torch.float64)
    parts = torch.stack([left * weight * (column == j) @ right.T for j in range(3)])
    expected = sum((parts[list(subset)].prod(0) for subset in combinations(range(3), order)), 0 * parts[0])
    assert_close(symmetric_sum(order, left, right, weight, column), expected)
    assert_close(symmetric_sum(order, left, right, weight, column, diag=True), expected.diagonal())
