"""The group hierarchy, and the sums that run along it."""

from functools import cached_property

import torch
from torch import Tensor

CODE_LIMIT = 2**31


def _keys(parent: Tensor, code: Tensor) -> Tensor:
    return parent * (2 * CODE_LIMIT) + code + CODE_LIMIT


class Tree:
    """`N` nodes, of which node 0 is the root and stands for all rows. A parent precedes its children.

    Tables over the nodes are `... x N x D`. The levels of crossed factors stand beside the hierarchy: they
    are neither above nor below any node, and a row has one of each factor besides its place in the hierarchy.

    Attributes:
        parent: Each node's parent, `N`.
        code: Each node's code under its parent, `N`.
        depth: Each node's level, `N`. The root's is 0, and that of the k-th crossed factor is -k.
    """

    def __init__(self, parent: Tensor, code: Tensor, depth: Tensor) -> None:
        self.parent, self.code, self.depth = parent, code, depth

    @classmethod
    def root(cls, device: torch.device) -> "Tree":
        """The tree with no groups."""
        return cls(*torch.zeros(3, 1, dtype=torch.long, device=device))

    def __len__(self) -> int:
        return len(self.parent)

    @cached_property
    def levels(self) -> list[tuple[Tensor, Tensor]]:
        """The nodes of each level below the root, with their parents."""
        nodes = [(self.depth == d).nonzero()[:, 0] for d in range(1, int(self.depth.max()) + 1)]
        return [(level, self.parent[level]) for level in nodes]

    @cached_property
    def crossed(self) -> list[Tensor]:
        """The nodes of each crossed factor."""
        return [(self.depth == -k).nonzero()[:, 0] for k in range(1, 1 - int(self.depth.min()))]

    @cached_property
    def layer(self) -> Tensor:
        """Each node's layer, `N`: 0 for the root, then the levels, then the crossed factors."""
        return torch.where(self.depth < 0, len(self.levels) - self.depth, self.depth)

    def crossed_with(self, factor: "Tree") -> "Tree":
        """This tree, followed by the one level of `factor` as a crossed factor."""
        depth = torch.full_like(factor.depth, int(self.depth.min()) - 1)
        parts = zip((self.parent, self.code, self.depth), (factor.parent, factor.code, depth), strict=True)
        return Tree(*(torch.cat([own, added[1:]]) for own, added in parts))

    def to(self, device: torch.device | str) -> "Tree":
        """The same tree on a device."""
        return Tree(*(t.to(device) for t in (self.parent, self.code, self.depth)))

    def members(self, node: Tensor) -> Tensor:
        """For rows at `node` (`... x K`), their node in each layer below the root, or 0 for none."""
        return torch.cat([self.ancestors[node[..., 0]], node[..., 1:]], dim=-1)

    @cached_property
    def ancestors(self) -> Tensor:
        """`N x levels`: each node's path from the outermost level, padded with the root."""
        table = self.parent.new_zeros(len(self), len(self.levels))
        for d, (nodes, parents) in enumerate(self.levels):
            table[nodes] = table[parents]
            table[nodes, d] = nodes
        return table

    def _children(self, parent: Tensor, code: Tensor) -> Tensor:
        """The node with each `parent` and `code`, or -1. The k-th crossed factor's parent is `-k - 1`."""
        keys = _keys(torch.where(self.depth < 0, self.depth - 1, self.parent), self.code)
        keys[0] = -1
        keys, order = keys.sort()
        wanted = _keys(parent, code)
        place = torch.searchsorted(keys, wanted).clamp_max(len(self) - 1)
        return torch.where((keys[place] == wanted) & (parent != -1), order[place], -1)

    def locate(self, codes: Tensor) -> tuple["Tree", Tensor]:
        """Each row's node, in this tree extended by the paths that it lacks.

        Args:
            codes: Whole numbers, `... x levels`. A path ends at its first NaN.
        """
        tree, rows = self, codes.detach().flatten(0, -2)
        node = torch.zeros(len(rows), dtype=torch.long, device=rows.device)
        going = torch.ones_like(node, dtype=torch.bool)
        for d in range(rows.shape[1]):
            going = going & ~rows[:, d].isnan()
            code = rows[:, d].nan_to_num().long()
            child = tree._children(node, code)
            new = going & (child < 0)
            keys, place = _keys(node[new], code[new]).unique(return_inverse=True)
            if len(keys):
                child[new] = len(tree) + place
                tree = Tree(
                    torch.cat([tree.parent, keys // (2 * CODE_LIMIT)]),
                    torch.cat([tree.code, keys % (2 * CODE_LIMIT) - CODE_LIMIT]),
                    torch.cat([tree.depth, torch.full_like(keys, d + 1)]),
                )
            node = torch.where(going, child, node)
        return tree, node.reshape(codes.shape[:-1])

    def find(self, other: "Tree") -> Tensor:
        """For each node of `other`, the node here with the same path, or -1."""
        found = torch.zeros_like(other.parent)
        for nodes, parents in other.levels:
            found[nodes] = self._children(found[parents], other.code[nodes])
        for nodes in other.crossed:
            found[nodes] = self._children(other.depth[nodes] - 1, other.code[nodes])
        return found

    def down(self, table: Tensor) -> Tensor:
        """Add to each node the rows of all its ancestors."""
        table = table.clone() if self.levels else table
        for nodes, parents in self.levels:
            table.index_add_(-2, nodes, table.index_select(-2, parents))
        return table

    def up(self, table: Tensor) -> Tensor:
        """Add to each node the rows of all its descendants: the transpose of `down`."""
        table = table.clone() if self.levels else table
        for nodes, parents in reversed(self.levels):
            table.index_add_(-2, parents, table.index_select(-2, nodes))
        return table

    def gram(self, variance: Tensor, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        """For rows at `left` and `right` (`... x n x K`), sum `variance` (`... x N`) over shared nodes."""
        batch = torch.broadcast_shapes(variance.shape[:-1], left.shape[:-2], right.shape[:-2])
        variance, left = variance.expand(*batch, -1), left.expand(*batch, -1, -1)
        total = variance[..., :1] if diag else variance[..., :1, None]
        for a, b in zip(self.members(left).unbind(-1), self.members(right).unbind(-1), strict=True):
            own = variance.gather(-1, a) * (a > 0)
            total = total + (own * (a == b) if diag else own[..., None] * (a[..., None] == b[..., None, :]))
        return total.expand(left.shape[:-1] if diag else (*left.shape[:-1], right.shape[-2]))
