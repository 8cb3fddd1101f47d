"""The basis functions that training draws on, at its rows."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..bases.statistics import Role


@dataclass(frozen=True, eq=False)
class Functions:
    """`F` functions: the kernel's own, then the cuts that training has found.

    Attributes:
        values: `F x n`.
        column: Each one's column.
        role: Its `Role`.
        rank: How rough it is; zero for all but smooth functions.
        pairable: Whether it may enter plain pairs.
        square: Its mean square.
        level: A cut's value.
        share: The share of the column's rows that a cut selects.
        threshold: The nats that a cut needs to pass for real, given the search that found it.
    """

    values: Tensor
    column: Tensor
    role: Tensor
    rank: Tensor
    pairable: Tensor
    square: Tensor
    level: Tensor
    share: Tensor
    threshold: Tensor

    def __len__(self) -> int:
        return len(self.column)

    def __add__(self, other: "Functions") -> "Functions":
        if not len(other):
            return self
        return Functions(*(torch.cat([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    @property
    def is_cut(self) -> Tensor:
        return self.role >= Role.STEP

    @property
    def is_smooth(self) -> Tensor:
        return self.role == Role.SMOOTH

    def product(self, factors: Tensor) -> Tensor:
        """The products (`T x n`) of the functions `factors` (`T x k`), in which -1 stands for none."""
        result = self.values.new_ones(len(factors), self.values.shape[1])
        for factor in factors.T:
            there = (factor >= 0).nonzero()[:, 0]
            if len(there) == len(factor):
                result *= self.values.index_select(0, factor)
            elif len(there):
                result[there] *= self.values.index_select(0, factor[there])
        return result


def of_factors(values: Tensor, factors: Tensor, none: float) -> Tensor:
    """A property of functions (`F`) for each of `factors`, with `none` in place of the padding."""
    return torch.cat([values, values.new_full((1,), none)])[factors]
