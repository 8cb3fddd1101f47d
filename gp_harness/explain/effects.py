"""Main effects and pair surfaces, in the columns' own units."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..bases.statistics import Role
from .bare import Names
from .view import View, check_count, objects, read

__all__ = ["main_effect", "pair_effect"]

_Z_95 = 1.959963984540054
_CROWDED = 5  # times its fair share of the rows in one step, beyond which even steps will not do
_OFF_STEP = 1e-3  # of a step: what rounding to float32 may have moved a value by


@dataclass(frozen=True, eq=False)
class _Grid:
    """The `g` values at which a column's effect is given.

    Attributes:
        kind: "numeric", "date", "binary" or "category".
        points: Those values encoded, with NaN last if the column can be missing.
        values: The same in the column's own units.
        cell: Each row's nearest point, or -1 for a level that is not among them.
        functions: The basis functions at the points, `g x F`; zero for those of other columns.
    """

    kind: str
    points: Tensor
    values: np.ndarray
    cell: Tensor
    functions: Tensor


def _numbers(knots: Tensor, seen: Tensor, size: int) -> Tensor:
    """Values over the range in which the effect varies: the column's own steps, even ones, or quantiles."""
    if knots[0] == knots[-1]:  # a column that was constant in training has no range of its own
        knots = seen[seen.isfinite()].sort().values if seen.isfinite().any() else knots
    low, high = float(knots[0]), float(knots[-1])
    values = torch.cat([knots, seen.clamp(low, high)]).unique()
    for step in (float(values.diff().min()), 1.0) if len(values) > 1 else ():
        places = (values - low) / step
        if 1 <= places[-1] < 2 * size and (places - places.round()).abs().max() < _OFF_STEP:
            steps = round(float(places[-1]))
            points = low + (high - low) / steps * torch.arange(steps + 1, dtype=knots.dtype, device="cpu")
            return points.index_copy(0, places.round().long(), values)
    even = torch.linspace(low, high, size, dtype=knots.dtype, device="cpu")
    quantiles = knots.unique().numpy()
    shares = np.diff(np.interp(even.numpy(), quantiles, np.linspace(0, 1, len(quantiles))))
    if shares.max() <= min(_CROWDED / len(shares), 0.5) or len(quantiles) < 3:
        return even.unique()
    if len(values) <= size and len(values) == len(quantiles):
        return values
    # The knots themselves are points, since the effect may turn sharply at the last one before a gap.
    kept = quantiles[np.linspace(0, len(quantiles) - 1, min(size, len(quantiles))).round().astype(int)]
    places = np.linspace(0, size - 1, len(kept)).round()
    return knots.new_tensor(np.interp(np.arange(size), places, kept)).unique()


def _grid(view: View, feature: int, size: int, most_levels: int | None) -> _Grid:
    bases, terms = view.split.tables.kernel.anova_kernel.bases, view.split.tables.terms
    column, own, x = view.features[feature], bases.column == feature, view.values(feature).contiguous()
    kind, missing = column.kind, x.isnan()
    if kind == "category":
        levels = own & (bases.role == Role.LEVEL)
        points = bases.level[levels][bases.rank[levels].argsort()[:most_levels]].sort().values
        cell = torch.where(torch.isin(x, points), torch.searchsorted(points, x), -1)
    else:
        if (bases.role[own] == Role.BINARY).any():
            kind, points = "binary", bases.knots[feature, [0, -1]]
        else:
            points = _numbers(bases.knots[feature], x[~missing], size)
        cell = torch.searchsorted((points[1:] + points[:-1]) / 2, x)
    if missing.any() or (bases.role[own] == Role.MISSING).any():
        cell = torch.where(missing, len(points), cell)
        points = torch.cat([points, points.new_full((1,), torch.nan)])
    rows = points.new_zeros(len(points), len(view.features))
    rows[:, feature] = points
    functions, used = points.new_zeros(len(points), len(terms.functions)), terms.column == feature
    functions[:, used] = bases(rows, terms.functions[used])
    return _Grid(kind, points, column.decode(points.numpy()), cell, functions)


def _estimates(
    view: View, nodes: list[int], places: Tensor, design: Tensor, cell: Tensor, bands: bool
) -> dict[str, Tensor]:
    """Each node's effect, band and share of rows at `g` points, where coefficients `places` have `design`."""
    effect = view.average(view.split.tables.coefficients[:, places])[nodes] @ design.T
    reach = torch.full_like(effect, torch.nan)
    if bands and (draws := view.draws()) is not None:
        draws = view.average(draws[..., places])
        reach = _Z_95 * torch.stack([(draws[:, node] @ design.T).square().mean(0).sqrt() for node in nodes])
    size = len(design) + 1  # the first place takes the rows that are at no point
    rows = torch.bincount(view.split.nodes * size + cell + 1, minlength=len(view.tree) * size)
    share = view.tree.up(rows.view(-1, size))[nodes, 1:] / view.counts[nodes, None]
    return {"effect": effect, "lower": effect - reach, "upper": effect + reach, "share": share}


def main_effect(
    model: Any,
    X: Any,
    column: Hashable,
    *,
    by_group: bool = False,
    bands: bool = True,
    points: int = 50,
    names: Names = None,
) -> pd.DataFrame:
    """A variable's main effect on the logit. Zero is its mean over the training rows.

    The effect "overall", or in a group with subgroups, is the mean of the effects of its rows in `X`.

    Args:
        column: The variable.
        by_group: Also give the effect in each group, at every level.
        bands: Give pointwise 95% credible bands. They are NaN if False, or if the model has no draws.
        points: How many values a number or date takes, over the central 99% of its training values; the
            effect is flat beyond. They are evenly spaced, or follow the quantiles of a column with a long
            tail. A column that moves in fewer than twice this many even steps, such as a count or an age
            in decades, takes those.

    Returns:
        Columns `level, group, n, term, kind, value, effect, lower, upper, share`. `kind` is "numeric",
        "date", "binary" or "category". A null `value` is the missing value. `share` is that of the group's
        rows whose nearest value this is.
    """
    check_count("points", points, 2)
    view = read(model, X, names)
    feature, nodes = view.find(column, "column"), view.shown(by_group)
    grid = _grid(view, feature, points, None)
    own = (view.split.tables.terms.column == feature).nonzero()[:, 0]
    estimates = _estimates(view, nodes, 1 + own, grid.functions[:, own], grid.cell, bands)
    term = objects([view.split.names[feature]])
    return view.table(nodes, term=term, kind=grid.kind, value=grid.values, **estimates)


def pair_effect(
    model: Any,
    X: Any,
    first: Hashable,
    second: Hashable,
    *,
    by_group: bool = False,
    bands: bool = True,
    points: int = 20,
    names: Names = None,
) -> pd.DataFrame:
    """What two variables add to the logit together, beyond their main effects.

    The arguments are those of `main_effect`, but a category keeps only its `points` commonest levels.

    Returns:
        Columns `level, group, n, first, second, first_value, second_value, effect, lower, upper, share`.
    """
    check_count("points", points, 2)
    view = read(model, X, names)
    i, j, terms = view.find(first, "first"), view.find(second, "second"), view.split.tables.terms
    if i == j:
        raise ValueError(f"first and second are both {first!r}. For one variable, use main_effect.")
    a, b = _grid(view, i, points, points), _grid(view, j, points, points)
    places = (terms.columns == terms.columns.new_tensor(sorted((i, j)))).all(1).nonzero()[:, 0]
    left, right = terms.paired[terms.pairs[:, places - 1 - len(terms.functions)]]
    # Each function belongs to one of the two columns, and is zero on the other's grid.
    design = (a.functions[:, None, left] + b.functions[None, :, left]) * (
        a.functions[:, None, right] + b.functions[None, :, right]
    )
    cell = torch.where((a.cell < 0) | (b.cell < 0), -1, a.cell * len(b.points) + b.cell)
    nodes = view.shown(by_group)
    return view.table(
        nodes,
        first=objects([view.split.names[i]]),
        second=objects([view.split.names[j]]),
        first_value=np.repeat(a.values, len(b.values)),
        second_value=np.tile(b.values, len(a.values)),
        **_estimates(view, nodes, places, design.flatten(0, 1), cell, bands),
    )
