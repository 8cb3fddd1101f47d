import pytest
import torch

from gp_harness.operators import Tree
from gp_harness.operators.membership import group_gram
from gp_harness.operators.tree import TreeSolver
from tests.kernels.reference import assert_close, table


@pytest.fixture(params=[(), (3,), (3, 2), (2, 3, 2)], ids=str)
def located(request, device):
    codes = table(15, 0, request.param, device=device)
    codes[::4, 1:] = torch.nan
    return Tree.root(codes.device).locate(codes)


def ancestry(tree):
    """`N x N`: whether the column's node is the row's, or above it."""
    matrix = torch.eye(len(tree), dtype=torch.float64, device=tree.parent.device)
    for node in range(1, len(tree)):
        matrix[node] += matrix[tree.parent[node]]
    return matrix


def test_sums_along_the_tree_are_products_with_the_ancestry_matrix(located):
    tree, node = located
    above = ancestry(tree)
    values = torch.randn(2, len(tree), 3).to(above)
    assert_close(tree.down(values), above @ values)
    assert_close(tree.up(values), above.T @ values)
    expected = above[node] * values[:, None, :, 0] @ above[node.flip(0)].T
    for gram in (Tree.gram, group_gram):
        assert_close(gram(tree, values[..., 0], node, node.flip(0)), expected)
        assert_close(gram(tree, values[..., 0], node, node.flip(0), True), expected.diagonal(dim1=1, dim2=2))


def test_locating_new_paths_keeps_the_old_nodes():
    tree, old = Tree.root(torch.device("cpu")).locate(torch.tensor([[5, 1], [-2, 1]]))
    larger, node = tree.locate(torch.tensor([[-2, 1], [5, 0], [7, 1]]))
    assert node[0] == old[1]
    assert larger.parent[node[1]] == tree.parent[old[0]]
    assert tree.find(larger).tolist() == [0, 1, 2, 3, 4, -1, -1, -1]


def test_the_tree_solver_is_the_dense_solve(located):
    tree, _ = located
    above = ancestry(tree)
    sd, curvature, rhs = 2 * torch.rand(3, len(tree), 4).to(above)
    sd[-1, 0] = curvature[0, 1] = 0
    solver = TreeSolver(tree, sd, curvature)
    for d in range(4):
        scaled = above * sd[:, d]
        inverse = torch.linalg.inv(torch.eye(len(tree)).to(above) + scaled.T * curvature[:, d] @ scaled)
        assert_close(solver(rhs)[:, d], inverse @ rhs[:, d])
        assert_close(solver.freedom()[:, d], 1 - inverse.diagonal())
