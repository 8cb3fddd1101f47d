"""The group covariance as one matrix product, where the hierarchy is small."""

from torch import Tensor

from .tree import Tree

_MOST_NODES = 128  # beyond this, comparing paths level by level is cheaper


def group_gram(tree: Tree, variance: Tensor, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
    """For nodes `left` and `right` (`... x n`), sum `variance` (`... x N`) over shared ancestors."""
    if diag or not 1 < len(tree) <= _MOST_NODES:
        return tree.gram(variance, left, right, diag)
    membership = tree.down(variance.new_ones(len(tree)).diag())
    return (membership[left] * variance.unsqueeze(-2)) @ membership[right].mT
