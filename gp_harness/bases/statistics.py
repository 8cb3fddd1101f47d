"""What each column's basis learns from the training rows."""

from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .functions import Basis, KernelBasis

_TAIL = 0.005  # values are clipped to this quantile and its mirror
_NUM_KNOTS = 33
_MAX_ROWS = 2**22  # function values held at once, per function
_LEAST_RESIDUAL = 1e-3  # a function this close to the span of the smoother ones is dropped
_LARGEST_VALUE = 4.0  # a function that peaks on a few rows is scaled down to this


class Role(IntEnum):
    """What a basis function is. Functions are stored in this order."""

    SMOOTH = 0
    BINARY = 1
    LEVEL = 2
    MISSING = 3


class Function(NamedTuple):
    """One basis function. All but the smooth ones are `scale * (indicator - share)`."""

    role: int
    column: int
    rank: int  # place in the column's basis: by smoothness, or by the level's frequency
    level: float = 0.0
    share: float = 0.0
    scale: float = 1.0


def warp(values: Tensor, knots: Tensor, positions: Tensor) -> Tensor:
    """Interpolate `values` (`c x n`) between each column's knots (`c x K`); flat beyond the last."""
    values = values.clamp(knots[:, :1], knots[:, -1:]).contiguous()
    width = knots.diff(dim=-1)
    slope = positions.diff(dim=-1) / torch.where(width > 0, width, 1)
    piece = torch.searchsorted(knots[:, 1:-1].contiguous(), values.detach())
    return torch.addcmul(positions.gather(1, piece), values - knots.gather(1, piece), slope.gather(1, piece))


def _knots(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """Quantiles of sorted values, and their images in [-1, 1]: half rank, half clipped value."""
    n = len(ordered)
    levels = torch.linspace(_TAIL, 1 - _TAIL, _NUM_KNOTS, dtype=ordered.dtype, device=ordered.device)
    knots = ordered[(levels * (n - 1)).round().long()].unique()
    if len(knots) == 1:  # nearly constant: the tails are all there is
        ends = ordered[ordered != knots]
        knots = torch.cat([knots, ends.median()[None], ends[:1], ends[-1:]]).unique()
    rank = (torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)).to(knots)
    positions = (rank - rank[0]) / (rank[-1] - rank[0]) + (knots - knots[0]) / (knots[-1] - knots[0]) - 1
    padded = torch.arange(_NUM_KNOTS, device=knots.device).clamp_max(len(knots) - 1)
    return knots[padded], positions[padded]


def _orthonormalise(centred: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of `centred` (`n x B`), as a `B x B` map; dropped functions give zeros."""
    gram = centred.T @ centred / len(centred)
    mixing = torch.zeros_like(gram)
    for b, unit in enumerate(torch.eye(len(gram), dtype=gram.dtype, device=gram.device)):
        residual = unit - mixing @ (mixing.T @ gram[b])
        variance = residual @ gram @ residual
        if variance > _LEAST_RESIDUAL * gram[b, b] + 1e-12:
            mixing[:, b] = residual / variance.sqrt()
    return mixing / ((centred @ mixing).abs().amax(0) / _LARGEST_VALUE).clamp_min(1)


def _levels(column: int, values: Tensor) -> list[Function]:
    levels, counts = values.unique(return_counts=True)
    if len(levels) < 2:
        return [Function(Role.LEVEL, column, 0, level, 1.0, 0.0) for level in levels.tolist()]
    order = counts.argsort(descending=True, stable=True)
    scale = 2**0.5 if len(levels) == 2 else 1.0  # two levels give the same kernel as a binary column
    return [
        Function(Role.LEVEL, column, rank, level, count / len(values), scale)
        for rank, (level, count) in enumerate(
            zip(levels[order].tolist(), counts[order].tolist(), strict=True)
        )
    ]


@torch.no_grad()
def column_statistics(x: Tensor, categorical: Collection[int], basis: Basis) -> dict[str, Tensor]:
    """The buffers of `ColumnBases` for training rows `x` (`n x p`), in float64."""
    p, size = x.shape[1], basis(x.new_zeros(1)).shape[-1]
    knots = x.new_zeros(p, _NUM_KNOTS, dtype=torch.float64)
    positions, centre, mixing = knots.clone(), knots.new_zeros(p, size), knots.new_zeros(p, size, size)
    functions: list[Function] = []
    for j in range(p):
        missing = x[:, j].isnan()
        values = x[:, j][~missing].double()
        if 0 < len(values) < len(x):
            functions.append(Function(Role.MISSING, j, 0, share=1 - len(values) / len(x)))
        if j in categorical:
            functions += _levels(j, values)
            continue
        finite = values[values.isfinite()]
        if len(finite) == 0 or (low := finite.min()) == (high := finite.max()):
            continue
        values = values.clamp(low, high)
        if ((values == low) | (values == high)).all():
            knots[j, 0], knots[j, 1:] = low, high
            functions.append(
                Function(Role.BINARY, j, 0, share=float((values == high).double().mean()), scale=2)
            )
            continue
        ordered = values.sort().values[:: 1 + len(values) // _MAX_ROWS].contiguous()
        knots[j], positions[j] = _knots(ordered)
        raw = basis(warp(ordered[None], knots[j, None], positions[j, None])[0].to(x.dtype)).double()
        if raw.shape != (len(ordered), size) or not raw.isfinite().all():
            raise ValueError(
                f"{type(basis).__name__}.forward must map `...` points to finite `... x B` values."
            )
        centre[j] = raw.mean(0)
        if isinstance(basis, KernelBasis):
            functions += [Function(Role.SMOOTH, j, b) for b in range(size)]
        else:
            mixing[j] = _orthonormalise(raw - centre[j])
            functions += [Function(Role.SMOOTH, j, b) for b in mixing[j].any(0).nonzero()[:, 0].tolist()]
    table = knots.new_tensor(sorted(functions)).reshape(-1, len(Function._fields))
    fields = {name: table[:, i].clone() for i, name in enumerate(Function._fields)}
    fields |= {name: fields[name].long() for name in ("role", "column", "rank")}
    return {"knots": knots, "positions": positions, "centre": centre, "mixing": mixing, **fields}
