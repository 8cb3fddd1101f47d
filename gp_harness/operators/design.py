"""The model up to order two as a linear model per group node, whose design matrix is never formed."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_TILE_SIZES = (4, 16, 32, 64, 128, 256, 512)
_WORK_VALUES = 2**19  # the size of a step's temporary, to stay in cache


@dataclass(frozen=True, eq=False)
class Terms:
    """The `D` terms of a table: the intercept, `F` main-effect functions, then the pair products.

    Attributes:
        functions: Which of the kernel's basis functions are in use, `F`.
        column: The column of each, `F`.
        paired: Which of those `F` enter pairs, `P`.
    """

    functions: Tensor
    column: Tensor
    paired: Tensor

    @cached_property
    def pairs(self) -> Tensor:
        """The two factors of each pair term, as places in `paired`: `2 x (D - 1 - F)`."""
        column = self.column[self.paired]
        return (column[:, None] != column).triu().nonzero().T

    @cached_property
    def order(self) -> Tensor:
        """Each term's order, `D`."""
        sizes = self.column.new_tensor([1, len(self.column), self.pairs.shape[1]])
        return torch.repeat_interleave(sizes)

    @cached_property
    def columns(self) -> Tensor:
        """Each term's columns, `D x 2`: the lower first, padded with -1."""
        mains = torch.stack([self.column, torch.full_like(self.column, -1)], dim=1)
        pairs = self.column[self.paired][self.pairs].T.sort(dim=1).values
        return torch.cat([mains.new_full((1, 2), -1), mains, pairs])

    def __len__(self) -> int:
        return len(self.order)

    def same_as(self, other: "Terms") -> bool:
        return torch.equal(self.functions, other.functions) and torch.equal(self.paired, other.paired)

    def variances(self, main: Tensor, pair: Tensor) -> Tensor:
        """Each term's variance (`D`) from its functions' variances (`F` and `P`)."""
        return torch.cat([main.new_ones(1), main, pair[self.pairs[0]] * pair[self.pairs[1]]])


class Design:
    """Rows' function values, laid out in equal tiles that each hold one node's rows.

    Both products then run as batched matrix products, in `n (F + P^2)` time however many nodes there are.

    Args:
        terms: The terms.
        features: Function values, `n x F`.
        node: Each row's node, `n`.
        num_nodes: `N`.
    """

    def __init__(self, terms: Terms, features: Tensor, node: Tensor, num_nodes: int) -> None:
        self.terms, self.num_nodes = terms, num_nodes
        counts = torch.bincount(node, minlength=num_nodes)
        width = len(terms.paired)
        sizes = counts.new_tensor(_TILE_SIZES)
        tiles = (counts + sizes[:, None] - 1) // sizes[:, None]
        best = int((tiles.sum(1) * (sizes + 8 + width // 2)).argmin())  # padding against the cost of a tile
        self.tile_size, tiles = _TILE_SIZES[best], tiles[best]
        self.tile_node = torch.repeat_interleave(tiles)
        padding = tiles * self.tile_size - counts
        order = node.argsort(stable=True)
        self.slot = torch.empty_like(node)
        self.slot[order] = (
            torch.arange(len(node), device=node.device) + (padding.cumsum(0) - padding)[node[order]]
        )
        shape = (len(self.tile_node), self.tile_size)
        self.main = features.new_zeros(shape[0] * shape[1], features.shape[1])
        self.main = self.main.index_copy_(0, self.slot, features).unflatten(0, shape)
        self.pair = self.main.flatten(0, 1).index_select(1, terms.paired).unflatten(0, shape)
        self._cells = terms.pairs[0] * width + terms.pairs[1]

    def _steps(self, k: int) -> list[slice]:
        """Runs of tiles whose temporaries, for `k` vectors, are small."""
        width = len(self.terms.paired)
        step = max(1, _WORK_VALUES // (k * max(width, 16) * max(width, self.tile_size)))
        return [slice(start, start + step) for start in range(0, len(self.tile_node), step)]

    def evaluate(self, table: Tensor) -> Tensor:
        """The function with coefficients `table` (`... x N x D`) at each row's own node: `... x n`."""
        width, mains = len(self.terms.paired), 1 + self.main.shape[-1]
        by_node = table.reshape(-1, *table.shape[-2:]).transpose(0, 1)  # N x k x D
        k = by_node.shape[1]
        matrices = table.new_zeros(self.num_nodes * k, width * width)
        matrices.index_copy_(1, self._cells, by_node[..., mains:].flatten(0, 1))
        matrices = matrices.view(self.num_nodes, k * width, width)
        parts = [table.new_zeros(0, k, self.tile_size)]
        for tiles in self._steps(k):
            nodes, pair = self.tile_node[tiles], self.pair[tiles]
            linear = by_node[..., :mains].index_select(0, nodes)
            values = torch.baddbmm(linear[..., :1], linear[..., 1:], self.main[tiles].mT)
            if width:
                halfway = (pair @ matrices.index_select(0, nodes).mT).unflatten(-1, (k, width))
                values = values + (halfway * pair.unsqueeze(2)).sum(-1).mT
            parts.append(values)
        values = torch.cat(parts).transpose(0, 1).flatten(1).index_select(1, self.slot)
        return values.reshape(*table.shape[:-2], len(self.slot))

    def moments(self, weight: Tensor, squared: bool = False) -> Tensor:
        """Each node's sum of `weight` (`... x n`) times every term (or its square): `... x N x D`.

        This is the transpose of `evaluate`. A row counts at its own node only.
        """
        width, k = len(self.terms.paired), weight.shape[:-1].numel()
        tiled = weight.new_zeros(k, len(self.tile_node) * self.tile_size)
        tiled.index_copy_(1, self.slot, weight.reshape(k, len(self.slot)))
        tiled = tiled.view(k, len(self.tile_node), self.tile_size).transpose(0, 1).contiguous()
        intercept = weight.new_zeros(self.num_nodes, k).index_add_(0, self.tile_node, tiled.sum(-1))
        linear = weight.new_zeros(self.num_nodes, k, self.main.shape[-1])
        matrices = weight.new_zeros(self.num_nodes, k * width, width)
        for tiles in self._steps(k):
            nodes, main, pair, w = self.tile_node[tiles], self.main[tiles], self.pair[tiles], tiled[tiles]
            if squared:
                main, pair = main * main, pair * pair
            linear.index_add_(0, nodes, w @ main)
            if width:
                matrices.index_add_(0, nodes, (w.mT.unsqueeze(-1) * pair.unsqueeze(2)).flatten(2).mT @ pair)
        cells = matrices.view(self.num_nodes * k, width * width).index_select(1, self._cells)
        table = torch.cat([intercept[..., None], linear, cells.unflatten(0, (self.num_nodes, k))], dim=-1)
        return table.transpose(0, 1).reshape(*weight.shape[:-1], self.num_nodes, len(self.terms))
