"""What each column's basis learns from the training rows."""

from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from .checks import check_code_size
from .functions import Basis, KernelBasis

_TAIL = 0.005  # values are clipped to this quantile and its mirror
_NUM_KNOTS = 33
_MAX_ROWS = 2**22  # function values held at once, per function
_LEAST_RESIDUAL = 1e-3  # a function this close to the span of the smoother ones is dropped
_LARGEST_VALUE = 4.0  # a function that peaks on a few rows, or between rows, is scaled down to this
CUT_SCALE = 2.0  # as a binary column has
_GRID_POINTS = 257  # where peaks between rows are looked for


class Role(IntEnum):
    """What a basis function is. Functions are stored in this order."""

    SMOOTH = 0
    BINARY = 1
    LEVEL = 2
    MISSING = 3
    STEP = 4  # this and the next are cuts, which training adds at the end in any order
    SPIKE = 5


class Function(NamedTuple):
    """One basis function. All but the smooth ones are `scale * (indicator - share)`."""

    role: int
    column: int
    rank: int  # place in the column's basis: by smoothness, or by the level's frequency
    level: float = 0.0
    share: float = 0.0
    scale: float = 1.0


def cut_values(x: Tensor, role: Tensor, level: Tensor, share: Tensor) -> Tensor:
    """Centred indicators of `x` (`n x f`) above each step's `level`, or at each spike's; zero if missing."""
    hits = torch.where(role == Role.STEP.value, x > level, x == level)
    return (CUT_SCALE * (hits.to(share.dtype) - share)).masked_fill(x.isnan(), 0)


def warp(values: Tensor, knots: Tensor, positions: Tensor) -> Tensor:
    """Interpolate `values` (`c x n`) between each column's knots (`c x K`); flat beyond the last."""
    values = values.clamp(knots[:, :1], knots[:, -1:]).contiguous()
    width = knots.diff(dim=-1)
    slope = positions.diff(dim=-1) / torch.where(width > 0, width, 1)
    piece = torch.searchsorted(knots[:, 1:-1].contiguous(), values.detach())
    return torch.addcmul(positions.gather(1, piece), values - knots.gather(1, piece), slope.gather(1, piece))


def join_steps(u: Tensor, positions: Tensor, values: Tensor) -> Tensor:
    """At `u` (`c x n`), the straight lines through `values` (`c x K x B`) at `positions` (`c x K`)."""
    piece = torch.searchsorted(positions[:, 1:-1].contiguous(), u.detach())
    width = positions.diff(dim=-1)
    share = (u - positions.gather(1, piece)) / torch.where(width > 0, width, 1).gather(1, piece)
    rows = piece + positions.shape[1] * torch.arange(len(u), device=u.device)[:, None]
    low, high = (embedding(rows + end, values.flatten(0, 1)) for end in (0, 1))
    return torch.lerp(low, high, share[..., None])


def _knots(ordered: Tensor, tail: float) -> tuple[Tensor, Tensor, bool]:
    """Quantiles of sorted values, and their images in [-1, 1]: half rank, half clipped value.

    The last result says whether the column is stepped: a few values repeat, and each is made a knot.
    """
    n = len(ordered)
    levels = torch.linspace(tail, 1 - tail, _NUM_KNOTS, dtype=ordered.dtype, device=ordered.device)
    knots = ordered[(levels * (n - 1)).round().long()].unique()
    if len(knots) == 1:  # nearly constant: the tails are all there is
        ends = ordered[ordered != knots]
        knots = torch.cat([knots, ends.median()[None], ends[:1], ends[-1:]]).unique()
    steps = ordered.clamp(knots[0], knots[-1]).unique_consecutive()
    stepped = len(steps) <= min(_NUM_KNOTS, n // 2)
    knots = steps if stepped else knots
    rank = (torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)).to(knots)
    positions = (rank - rank[0]) / (rank[-1] - rank[0]) + (knots - knots[0]) / (knots[-1] - knots[0]) - 1
    padded = torch.arange(_NUM_KNOTS, device=knots.device).clamp_max(len(knots) - 1)
    return knots[padded], positions[padded], stepped


def _orthonormalise(centred: Tensor, between: Tensor) -> Tensor:
    """Gram-Schmidt on the columns of `centred` (`n x B`), as a `B x B` map; dropped functions give zeros.

    `between` (`m x B`) holds the values that new rows could have.
    """
    gram = centred.T @ centred / len(centred)
    mixing = torch.zeros_like(gram)
    for b, unit in enumerate(torch.eye(len(gram), dtype=gram.dtype, device=gram.device)):
        residual = unit - mixing @ (mixing.T @ gram[b])
        variance = residual @ gram @ residual
        if variance > _LEAST_RESIDUAL * gram[b, b] + 1e-12:
            mixing[:, b] = residual / variance.sqrt()
    peak = (torch.cat([centred, between]) @ mixing).abs().amax(0)
    return mixing / (peak / _LARGEST_VALUE).clamp_min(1)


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
def column_statistics(
    x: Tensor, categorical: Collection[int], basis: Basis, bounds: Tensor | None = None
) -> dict[str, Tensor]:
    """The buffers of `ColumnBases` for training rows `x` (`n x p`), in float64.

    A column with a range in `bounds` (`2 x p`) is taken to be uniform on it.
    """
    p, size = x.shape[1], basis(x.new_zeros(1)).shape[-1]
    knots = x.new_zeros(p, _NUM_KNOTS, dtype=torch.float64)
    positions, centre, mixing = knots.clone(), knots.new_zeros(p, size), knots.new_zeros(p, size, size)
    stepped, extent = knots.new_zeros(p, dtype=torch.bool), knots.new_zeros(p, 2)
    even = torch.linspace(0, 1, _GRID_POINTS, dtype=torch.float64, device=x.device)
    grid = basis(torch.linspace(-1, 1, _GRID_POINTS, dtype=x.dtype, device=x.device)).double()
    functions: list[Function] = []
    for j in range(p):
        missing = x[:, j].isnan()
        values = x[:, j][~missing].double()
        if 0 < len(values) < len(x):
            functions.append(Function(Role.MISSING, j, 0, share=1 - len(values) / len(x)))
        if j in categorical:
            check_code_size(x[:, j], j)
            functions += _levels(j, values)
            continue
        is_bounded = bounds is not None and bool(bounds[0, j] < bounds[1, j])
        if bounds is not None and is_bounded:
            values = torch.lerp(bounds[0, j].double(), bounds[1, j].double(), even)
        finite = values[values.isfinite()]
        if len(finite) == 0 or (low := finite.min()) == (high := finite.max()):
            continue
        values, extent[j, 0], extent[j, 1] = values.clamp(low, high), low, high
        if ((values == low) | (values == high)).all():
            knots[j, 0], knots[j, 1:] = low, high
            functions.append(
                Function(Role.BINARY, j, 0, share=float((values == high).double().mean()), scale=2)
            )
            continue
        ordered = values.sort().values[:: 1 + len(values) // _MAX_ROWS].contiguous()
        knots[j], positions[j], has_steps = _knots(ordered, 0 if is_bounded else _TAIL)
        raw = basis(warp(ordered[None], knots[j, None], positions[j, None])[0].to(x.dtype)).double()
        if raw.shape != (len(ordered), size) or not raw.isfinite().all():
            raise ValueError(
                f"{type(basis).__name__}.forward must map `...` points to finite `... x B` values."
            )
        centre[j] = raw.mean(0)
        if isinstance(basis, KernelBasis):
            functions += [Function(Role.SMOOTH, j, b) for b in range(size)]
        else:
            stepped[j] = has_steps
            mixing[j] = _orthonormalise(raw - centre[j], grid[: 0 if has_steps else None] - centre[j])
            functions += [Function(Role.SMOOTH, j, b) for b in mixing[j].any(0).nonzero()[:, 0].tolist()]
    table = knots.new_tensor(sorted(functions)).reshape(-1, len(Function._fields))
    fields = {name: table[:, i].clone() for i, name in enumerate(Function._fields)}
    fields |= {name: fields[name].long() for name in ("role", "column", "rank")}
    return fields | {
        "knots": knots,
        "positions": positions,
        "stepped": stepped,
        "extent": extent,
        "centre": centre,
        "mixing": mixing,
    }
