"""The group hierarchy, and the sums and solves that run along it."""

from functools import cached_property

import torch
from torch import Tensor

CODE_LIMIT = 2**31


def _keys(parent: Tensor, code: Tensor) -> Tensor:
    return parent * (2 * CODE_LIMIT) + code + CODE_LIMIT


class Tree:
    """`N` nodes, of which node 0 is the root and stands for all rows. A parent precedes its children.

    Tables over the nodes are `... x N x D`.

    Attributes:
        parent: Each node's parent, `N`.
        code: Each node's code under its parent, `N`.
        depth: Each node's level, `N`; the root's is 0.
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
    def ancestors(self) -> Tensor:
        """`N x levels`: each node's path from the outermost level, padded with the root."""
        table = self.parent.new_zeros(len(self), len(self.levels))
        for d, (nodes, parents) in enumerate(self.levels):
            table[nodes] = table[parents]
            table[nodes, d] = nodes
        return table

    def _children(self, parent: Tensor, code: Tensor) -> Tensor:
        """The node with each `parent` and `code`, or -1."""
        keys = _keys(self.parent, self.code)
        keys[0] = -1
        keys, order = keys.sort()
        wanted = _keys(parent, code)
        place = torch.searchsorted(keys, wanted).clamp_max(len(self) - 1)
        return torch.where((keys[place] == wanted) & (parent >= 0), order[place], -1)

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
        return found

    def down(self, table: Tensor) -> Tensor:
        """Add to each node the rows of all its ancestors."""
        table = table.clone()
        for nodes, parents in self.levels:
            table.index_add_(-2, nodes, table.index_select(-2, parents))
        return table

    def up(self, table: Tensor) -> Tensor:
        """Add to each node the rows of all its descendants: the transpose of `down`."""
        table = table.clone()
        for nodes, parents in reversed(self.levels):
            table.index_add_(-2, parents, table.index_select(-2, nodes))
        return table

    def gram(self, variance: Tensor, left: Tensor, right: Tensor, diag: bool = False) -> Tensor:
        """For nodes `left` and `right` (`... x n`), sum `variance` (`... x N`) over shared ancestors."""
        batch = torch.broadcast_shapes(variance.shape[:-1], left.shape[:-1], right.shape[:-1])
        variance, left = variance.expand(*batch, -1), left.expand(*batch, -1)
        total = variance[..., :1] if diag else variance[..., :1, None]
        for path in self.ancestors.T:
            a, b = path[left], path[right]
            own = variance.gather(-1, a) * (a > 0)
            total = total + (own * (a == b) if diag else own[..., None] * (a[..., None] == b[..., None, :]))
        return total.expand(left.shape if diag else (*left.shape, right.shape[-1]))


class TreeSolver:
    """Solves `(I + s up(h down(s .))) x = r` exactly, for each of the `D` terms on its own.

    This is the Newton system with the covariances between different terms left out, and serves as its
    preconditioner. It eliminates leaves first, so it costs `N x D`.

    Args:
        tree: The hierarchy.
        sd: The prior standard deviations `s`, `N x D`.
        curvature: The likelihood's curvature `h` from the rows at each node, `N x D`.
    """

    def __init__(self, tree: Tree, sd: Tensor, curvature: Tensor) -> None:
        self.tree, self.sd = tree, sd
        precision = curvature.clone()  # what a node's subtree knows about a shift of that node
        for nodes, parents in reversed(tree.levels):
            precision.index_add_(0, parents, precision[nodes] / (1 + sd[nodes] ** 2 * precision[nodes]))
        self.precision = precision
        self.shrink = 1 / (1 + sd**2 * precision)
        self._steps = [(n, p, sd[n], self.shrink[n], precision[n] * sd[n]) for n, p in tree.levels]

    def freedom(self) -> Tensor:
        """The share of each coefficient's prior variance that the rows remove, `N x D`."""
        prior = self.sd**2
        freedom = prior * self.precision * self.shrink
        total = prior * self.shrink  # the posterior variance of a node's total; right at the root
        for nodes, parents, _, shrink, _ in self._steps:
            above, precision = total[parents], self.precision[nodes] * shrink
            freedom[nodes] *= (1 - precision * above).clamp_min(1e-4)
            total[nodes] += shrink**2 * above
        return freedom

    def __call__(self, residual: Tensor) -> Tensor:
        pull = torch.zeros_like(residual)
        for nodes, parents, _, shrink, coupling in reversed(self._steps):
            own = torch.addcmul(pull.index_select(-2, nodes), coupling, residual.index_select(-2, nodes))
            pull.index_add_(-2, parents, own.mul_(shrink))
        solution = torch.addcmul(residual, self.sd, pull, value=-1).mul_(self.shrink)
        shift = self.sd * solution  # right at the root; the loop mends the levels below
        for nodes, parents, sd, shrink, coupling in self._steps:
            above = shift.index_select(-2, parents)
            own = torch.addcmul(solution.index_select(-2, nodes), coupling * shrink, above, value=-1)
            solution.index_copy_(-2, nodes, own)
            shift.index_copy_(-2, nodes, above.addcmul_(sd, own))
        return solution
