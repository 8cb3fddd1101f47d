import pytest
import torch

from gp_harness.operators import Tree
from gp_harness.operators.membership import group_gram
from tests.kernels.reference import ancestry, assert_close, table


@pytest.fixture(params=[(), (3,), (3, 2), (2, 3, 2)], ids=str)
def located(request, device):
    codes = table(15, 0, request.param, device=device)
    codes[::4, 1:] = torch.nan
    return Tree.root(codes.device).locate(codes)


def test_sums_along_the_tree_are_products_with_the_ancestry_matrix(located):
    tree, node = located
    above, rows = ancestry(tree), node[:, None]
    values = torch.randn(2, len(tree), 3).to(above)
    assert_close(tree.down(values), above @ values)
    assert_close(tree.up(values), above.T @ values)
    expected = above[node] * values[:, None, :, 0] @ above[node.flip(0)].T
    for gram in (Tree.gram, group_gram):
        assert_close(gram(tree, values[..., 0], rows, rows.flip(0)), expected)
        assert_close(gram(tree, values[..., 0], rows, rows.flip(0), True), expected.diagonal(dim1=1, dim2=2))


def test_locating_new_paths_keeps_the_old_nodes():
    tree, old = Tree.root(torch.device("cpu")).locate(torch.tensor([[5, 1], [-2, 1]]))
    larger, node = tree.locate(torch.tensor([[-2, 1], [5, 0], [7, 1]]))
    assert node[0] == old[1]
    assert larger.parent[node[1]] == tree.parent[old[0]]
    assert tree.find(larger).tolist() == [0, 1, 2, 3, 4, -1, -1, -1]


def test_crossed_levels_stand_beside_the_hierarchy_and_are_found_again():
    root = Tree.root(torch.device("cpu"))
    nested, factor = root.locate(torch.tensor([[1, 0], [2, 0]]))[0], root.locate(torch.tensor([[1], [2]]))[0]
    tree = nested.crossed_with(factor).crossed_with(factor)
    assert tree.layer.tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 4]
    values = torch.randn(9, 2)
    assert torch.equal(tree.down(values), torch.cat([nested.down(values[:5]), values[5:]]))
    assert torch.equal(tree.up(values), torch.cat([nested.up(values[:5]), values[5:]]))
    larger = nested.locate(torch.tensor([[2, 1]]))[0].crossed_with(factor.locate(torch.tensor([[0]]))[0])
    assert tree.find(larger.crossed_with(factor)).tolist() == [0, 1, 2, 3, 4, -1, 5, 6, -1, 7, 8]
