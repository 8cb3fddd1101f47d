"""The kernel up to order two as a `LinearOperator` whose products are linear in the rows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .design import Design, Terms
from .symmetric import symmetric_sum
from .tree import Tree

_TABLE_VALUES = 2**23  # table entries held at once in a product with many vectors


@dataclass(frozen=True, eq=False)
class Layout:
    """An operator's integer structure."""

    terms: Terms
    tree: Tree


class HarnessOperator(LinearOperator):
    """`K = sum_q G_q * e_q` for q = 0, 1, 2. Kernels build it; a product costs `n (F + P^2) + N D`.

    Every tensor is a matrix with the operator's batch shape, as `LinearOperator` expects.

    Args:
        left: Function values of the rows, `n1 x F`.
        right: Function values of the columns, `n2 x F`.
        left_node: The rows' nodes, `n1 x 1`.
        right_node: The columns' nodes, `n2 x 1`.
        main: The functions' variances as main effects, `1 x F`.
        pair: The paired functions' variances, `1 x P`.
        node_variance: What each node adds at orders 0, 1 and 2, `N x 3`.
        layout: The terms and the tree.
    """

    def __init__(
        self,
        left: Tensor,
        right: Tensor,
        left_node: Tensor,
        right_node: Tensor,
        main: Tensor,
        pair: Tensor,
        node_variance: Tensor,
        layout: Layout,
    ) -> None:
        left_node, right_node = left_node.long(), right_node.long()
        super().__init__(left, right, left_node, right_node, main, pair, node_variance, layout=layout)
        self.left, self.right, self.left_node, self.right_node = left, right, left_node, right_node
        self.main, self.pair, self.node_variance = main, pair, node_variance
        self.layout, self.terms, self.tree = layout, layout.terms, layout.tree

    def _with(self, **changes: Tensor) -> "HarnessOperator":
        names = ("left", "right", "left_node", "right_node", "main", "pair", "node_variance")
        return HarnessOperator(**{n: changes.get(n, getattr(self, n)) for n in names}, layout=self.layout)

    def variances(self) -> Tensor:
        """The prior variance of every node's coefficient for every term, `N x D`."""
        return self.node_variance[:, self.terms.order] * self.terms.variances(self.main[0], self.pair[0])

    def design(self, rows: slice | Tensor = slice(None)) -> Design:
        """The design of some of the operator's rows."""
        return Design(self.terms, self.left[rows], self.left_node[rows, 0], len(self.tree))

    def _designs(self) -> tuple[Design, Design]:
        left = self.design()
        return left, left if self.right is self.left else self._transpose_nonbatch().design()

    @cached_property
    def _fixed_designs(self) -> tuple[Design, Design]:
        return self._designs()

    def _size(self) -> torch.Size:
        return torch.Size((*self.left.shape[:-1], self.right.shape[-2]))

    def _transpose_nonbatch(self) -> "HarnessOperator":
        return self._with(
            left=self.right, right=self.left, left_node=self.right_node, right_node=self.left_node
        )

    def _expand_batch(self, batch_shape: torch.Size) -> "HarnessOperator":
        return HarnessOperator(*(t.expand(*batch_shape, -1, -1) for t in self._args), layout=self.layout)  # type: ignore[call-arg]

    def _mul_constant(self, other: Tensor) -> "HarnessOperator":
        batch = torch.broadcast_shapes(self.batch_shape, other.shape)
        expanded = self if batch == self.batch_shape else self._expand_batch(batch)
        return expanded._with(node_variance=expanded.node_variance * other[..., None, None])

    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs[:, None])[..., 0]
        if self.batch_shape:
            batch = torch.broadcast_shapes(self.batch_shape, rhs.shape[:-2])
            whole, rhs = self._expand_batch(batch), rhs.expand(*batch, -1, -1)
            parts = [
                whole._getitem(slice(None), slice(None), *i)._matmul(rhs[i])
                for i in product(*map(range, batch))
            ]
            return torch.stack(parts).unflatten(0, batch)
        # A design kept from a pass without gradients would lose those of the features.
        left, right = self._designs() if torch.is_grad_enabled() else self._fixed_designs
        variances, tree = self.variances(), self.tree
        parts = [
            left.evaluate(tree.down(variances * tree.up(right.moments(vectors))))
            for vectors in rhs.mT.flatten(0, -2).split(max(1, min(64, _TABLE_VALUES // variances.numel())))
        ]
        return torch.cat(parts).reshape(*rhs.shape[:-2], rhs.shape[-1], self.shape[-2]).mT.contiguous()

    def _entries(self, diag: bool) -> Tensor:
        left, right, terms = self.left, self.right, self.terms
        groups = [
            self.tree.gram(v, self.left_node[..., 0], self.right_node[..., 0], diag)
            for v in self.node_variance.unbind(-1)
        ]
        mains = symmetric_sum(1, left, right, self.main[..., 0, :], terms.column, diag)
        paired = (left[..., terms.paired], right[..., terms.paired], self.pair[..., 0, :])
        return (
            groups[0]
            + groups[1] * mains
            + groups[2] * symmetric_sum(2, *paired, terms.column[terms.paired], diag)
        )

    def to_dense(self) -> Tensor:
        return self._entries(diag=False)

    def _diagonal(self) -> Tensor:
        return self._entries(diag=True)

    def _getitem(
        self, row_index: slice | Tensor, col_index: slice | Tensor, *batch: int | slice | Tensor
    ) -> "HarnessOperator":
        whole = self
        if batch:
            whole = HarnessOperator(*(t[batch] for t in self._args), layout=self.layout)  # type: ignore[call-arg]
        return whole._with(
            left=whole.left[..., row_index, :],
            left_node=whole.left_node[..., row_index, :],
            right=whole.right[..., col_index, :],
            right_node=whole.right_node[..., col_index, :],
        )

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch: Tensor) -> Tensor:
        row_index, col_index, *indices = torch.broadcast_tensors(row_index, col_index, *batch)
        rows, cols = (*indices, row_index), (*indices, col_index)
        sides = (self.left[rows], self.right[cols], self.left_node[rows], self.right_node[cols])
        scales = (t[tuple(indices)] for t in (self.main, self.pair, self.node_variance))
        single = HarnessOperator(*(t.unsqueeze(-2) for t in sides), *scales, layout=self.layout)  # type: ignore[call-arg]
        return single._diagonal()[..., 0]
