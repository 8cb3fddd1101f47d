"""The model as a linear model per group node, with rows laid out for fast products."""

from functools import cached_property

import torch
from torch import Tensor

from .terms import Terms

_TILE_SIZES = (4, 16, 32, 64, 128, 256, 512)
_WORK_VALUES = 2**19  # the size of a step's temporary, to stay in cache
_RUN_VALUES = 2**13  # with this many values to a node, a product for each beats one over all tiles
_GRAM_ROWS = 4096  # rows, and
_GRAM_TERMS = 128  # terms, multiplied at once: only the blocks on and above the diagonal are computed


class Tiling:
    """Rows in equal tiles that each hold one node's rows.

    Args:
        node: Each row's nodes, `n x K`: its place in the hierarchy, then its level of each crossed factor,
            where 0 stands for none. A row is laid out once for each.
        num_nodes: `N`.
        width: The number of functions in the block of pairs, which sets the best size of a tile.

    Attributes:
        size: The rows in a tile.
        node: Each tile's node.
        slot: Each row's places, `K x n`.
        source: Each place's row.
        filled: Whether a place counts, and is not padding.
    """

    def __init__(self, node: Tensor, num_nodes: int, width: int = 0) -> None:
        n, flat = len(node), node.T.flatten()
        counts = torch.bincount(flat, minlength=num_nodes)
        sizes = counts.new_tensor(_TILE_SIZES)
        tiles = (counts + sizes[:, None] - 1) // sizes[:, None]
        best = int((tiles.sum(1) * (sizes + 8 + width // 2)).argmin())  # padding against the cost of a tile
        self.num_nodes, self.size, tiles = num_nodes, _TILE_SIZES[best], tiles[best]
        self.node = torch.repeat_interleave(tiles)
        padding, order = tiles * self.size - counts, flat.argsort(stable=True)
        entry = torch.arange(len(flat), device=node.device)
        slot = torch.empty_like(flat).index_copy_(
            0, order, entry + (padding.cumsum(0) - padding)[flat[order]]
        )
        self.slot = slot.view(node.shape[1], n)
        self.source = flat.new_zeros(len(self.node) * self.size).index_copy_(0, slot, entry % max(1, n))
        self.filled = torch.zeros_like(self.source, dtype=torch.bool)
        self.filled[slot] = (entry < n) | (flat > 0)

    @cached_property
    def runs(self) -> tuple[Tensor, list[int]]:
        """The nodes that have rows, and how many places each takes."""
        nodes, tiles = self.node.unique_consecutive(return_counts=True)
        return nodes, (tiles * self.size).tolist()

    def spread(self, values: Tensor) -> Tensor:
        """Values of the rows (`k x n`) at their places, and zero at the padding: `tiles x k x size`."""
        placed = values.index_select(1, self.source) * self.filled
        return placed.view(len(values), len(self.node), self.size).transpose(0, 1).contiguous()

    def gather(self, tiled: Tensor) -> Tensor:
        """The transpose of `spread`."""
        placed = tiled.transpose(0, 1).flatten(1) * self.filled
        return placed.index_select(1, self.slot.flatten()).view(len(placed), *self.slot.shape).sum(1)


class Design:
    """Rows' terms, for products that take `n (explicit + P^2)` time however many nodes there are.

    Args:
        terms: The terms.
        features: Function values, `n x F`.
        tiling: The rows' layout.

    Attributes:
        values: The explicit terms at the tiling's places, `explicit x places`.
    """

    def __init__(self, terms: Terms, features: Tensor, tiling: Tiling) -> None:
        self.terms, self.tiling = terms, tiling
        mains = 1 + features.shape[1]
        self.values = features.new_empty(terms.explicit, len(tiling.source))
        self.values[0] = 1
        for first in range(0, mains - 1, _GRAM_TERMS):  # in parts, since fresh memory is slow to touch
            part = features.T[first : first + _GRAM_TERMS]
            self.values[1 + first : 1 + first + len(part)] = part.gather(
                1, tiling.source.expand(len(part), -1)
            )
        for first in range(0, len(tiling.source), _GRAM_ROWS) if len(terms.products) else ():
            rows = slice(first, first + _GRAM_ROWS)
            self.values[mains:, rows] = terms.multiply(self.values[:mains, rows].clone())
        placed = self.values[1:]
        shape = (len(tiling.node), tiling.size)
        self._explicit = self.values.unflatten(1, shape).transpose(0, 1)  # tiles x explicit x size
        self._pair = placed[terms.paired].T.contiguous().unflatten(0, shape)  # tiles x size x P
        by_node = len(tiling.source) and (
            tiling.num_nodes == 1 or self.values.numel() > _RUN_VALUES * tiling.num_nodes
        )
        self._runs = self.values.split(tiling.runs[1], dim=1) if by_node else ()
        self._cells = terms.pairs[0] * len(terms.paired) + terms.pairs[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self._pair.nbytes

    def _steps(self, k: int) -> list[slice]:
        """Runs of tiles whose temporaries, for `k` vectors, are small."""
        width, size = len(self.terms.paired), self.tiling.size
        step = max(1, _WORK_VALUES // (k * max(width, 16) * max(width, size)))
        return [slice(start, start + step) for start in range(0, len(self.tiling.node), step)]

    def evaluate(self, table: Tensor) -> Tensor:
        """The function with coefficients `table` (`... x N x D`), summed over each row's nodes: `... x n`."""
        tiling, width, explicit = self.tiling, len(self.terms.paired), self.terms.explicit
        by_node = table.reshape(-1, *table.shape[-2:]).transpose(0, 1)  # N x k x D
        k = by_node.shape[1]
        if self._runs:
            own = by_node[tiling.runs[0], :, :explicit].unbind()
            values = torch.cat(list(map(torch.mm, own, self._runs)), dim=1)
            values = values.unflatten(1, (-1, tiling.size)).transpose(0, 1)
        else:
            values = by_node[..., :explicit].index_select(0, tiling.node) @ self._explicit
        if width and len(tiling.node):
            matrices = table.new_zeros(tiling.num_nodes * k, width * width)
            matrices.index_copy_(1, self._cells, by_node[..., explicit:].flatten(0, 1))
            matrices, parts = matrices.view(tiling.num_nodes, k * width, width), []
            for tiles in self._steps(k):
                pair = self._pair[tiles]
                halfway = (pair @ matrices.index_select(0, tiling.node[tiles]).mT).unflatten(-1, (k, width))
                parts.append((halfway * pair.unsqueeze(2)).sum(-1).mT)
            values = values + torch.cat(parts)
        return tiling.gather(values).reshape(*table.shape[:-2], tiling.slot.shape[1])

    def moments(self, weight: Tensor, squared: bool = False) -> Tensor:
        """Each node's sum of `weight` (`... x n`) times every term (or its square): `... x N x D`.

        This is the transpose of `evaluate`. A row counts at its own nodes only.
        """
        tiling, width, k = self.tiling, len(self.terms.paired), weight.shape[:-1].numel()
        tiled = tiling.spread(weight.reshape(k, tiling.slot.shape[1]))
        table = weight.new_zeros(tiling.num_nodes, k, self.terms.explicit)
        if squared:
            for tiles in self._steps(max(k, self.terms.explicit // 16)):
                table.index_add_(0, tiling.node[tiles], tiled[tiles] @ self._explicit[tiles].square().mT)
        elif self._runs:
            own = tiled.transpose(0, 1).flatten(1).T.split(tiling.runs[1])
            table.index_add_(0, tiling.runs[0], torch.stack(list(map(torch.mm, self._runs, own))).mT)
        else:
            table.index_add_(0, tiling.node, (self._explicit @ tiled.mT).mT)
        if width:
            matrices = weight.new_zeros(tiling.num_nodes, k * width, width)
            for tiles in self._steps(k):
                pair = self._pair[tiles].square() if squared else self._pair[tiles]
                weighted = (tiled[tiles].mT.unsqueeze(-1) * pair.unsqueeze(2)).flatten(2)
                matrices.index_add_(0, tiling.node[tiles], weighted.mT @ pair)
            cells = matrices.view(tiling.num_nodes * k, width * width).index_select(1, self._cells)
            table = torch.cat([table, cells.unflatten(0, (tiling.num_nodes, k))], dim=-1)
        return table.transpose(0, 1).reshape(*weight.shape[:-1], tiling.num_nodes, len(self.terms))

    def gram(self, weight: Tensor) -> Tensor:
        """The sum over the rows of `weight` (`n`, not negative) times each product of two explicit terms."""
        size, places = self.terms.explicit, self.tiling.slot[0]
        end = int(places.max()) + 1 if len(self.tiling.slot) > 1 else len(self.tiling.source)
        root = weight.new_zeros(end).index_copy_(0, places, weight.sqrt())
        total = weight.new_zeros(size, size)
        for values, factor in zip(
            self.values[:, :end].split(_GRAM_ROWS, 1), root.split(_GRAM_ROWS), strict=True
        ):
            scaled = values * factor
            for first in range(0, size, _GRAM_TERMS):
                block = slice(first, first + _GRAM_TERMS)
                total[block, first:].addmm_(scaled[block], scaled[first:].T)
        return total.triu() + total.triu(1).T
