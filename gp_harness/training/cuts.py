"""Searches of the residuals for steps, spikes at one value, and corners where two steps meet."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..bases.statistics import CUT_SCALE, Role, cut_values
from . import constants as c
from .candidates import Pool
from .functions import Functions
from .products import robust_weight
from .state import Fit, Problem, State

_WIDE = 3  # a constant, a line and a parabola


@dataclass(frozen=True, eq=False)
class Cells:
    """The rows of `k` continuous columns, sorted into `2 B` cells: below each of `B` edges, and on it.

    Attributes:
        columns: The columns, `k`.
        edges: Values that occur, `k x B`: all of them, or quantiles. Some repeat.
        row: A row with each of those values, `k x B`.
        cell: Each row's cell, `k x n`; `2 B` for a missing value.
        usable: Which of the `B` steps above an edge, and then of the `B` spikes on one, are worth a test.
    """

    columns: Tensor
    edges: Tensor
    row: Tensor
    cell: Tensor
    usable: Tensor

    def sums(self, values: Tensor) -> Tensor:
        """Values of the rows (`n`), summed in each cell: `k x 2 B`."""
        total = values.new_zeros(len(self.cell), 2 * self.edges.shape[1] + 1)
        return total.scatter_add_(1, self.cell, values.expand_as(self.cell))[:, :-1]


def _over_cuts(by_cell: Tensor) -> Tensor:
    """Sums in cells (`... x 2 B`) as sums above each edge, and then on each edge."""
    below = by_cell.cumsum(-1)
    return torch.cat([below[..., -1:] - below[..., 1::2], by_cell[..., 1::2]], dim=-1)


def sort_into_cells(problem: Problem, state: State, worth: Tensor) -> Cells:
    """The cells of the worthiest continuous columns."""
    functions = state.functions
    columns = functions.column[functions.is_smooth & (functions.rank > 1)].unique()
    columns = columns[problem.allowed[columns, 0]]
    strength = state.layout.by_column(worth, len(problem.x))[columns]
    columns = columns[strength.argsort(descending=True, stable=True)[: c.MOST_CUT_COLUMNS]]
    x = problem.x[columns]
    bins = max(4, min(c.BINS, x.shape[1] // 8))
    ordered, order = x.sort(dim=1)
    last = ((~x.isnan()).sum(1, keepdim=True) - 1).clamp_min(0)
    distinct = pad(ordered[:, 1:] != ordered[:, :-1], (1, 0)).cumsum(1)
    count, steps = distinct.gather(1, last), torch.arange(bins, device=x.device)
    even = steps / (bins - 1)
    quantiles = ((even + (1 - torch.cos(math.pi * even)) / 2) / 2 * last).round().long()
    places = torch.where(count < bins, torch.searchsorted(distinct, steps.minimum(count)), quantiles)
    edges = ordered.gather(1, places)
    place = torch.searchsorted(edges, x).clamp_max(bins - 1)
    cell = torch.where(x.isnan(), 2 * bins, 2 * place + (x == edges.gather(1, place)))
    cells = Cells(columns, edges, order.gather(1, places), cell, edges)
    rows = _over_cuts(cells.sums(x.new_ones(x.shape[1])))
    fresh = (pad(edges[:, 1:] != edges[:, :-1], (1, 0), value=True) & edges.isfinite()).repeat(1, 2)
    inside = torch.cat([edges < edges[:, -1:], (edges > edges[:, :1]) & (edges < edges[:, -1:])], dim=1)
    return replace(cells, usable=fresh & inside & (rows > 2))


def _own_functions(state: State, cells: Cells) -> Tensor:
    """Each column's own functions in its cells, times their prior standard deviations: `k x f x 2 B`.

    First come a constant, a line and a parabola with wide priors, which no cut is to stand in for. Then come
    the fitted functions.
    """
    functions, terms = state.functions, state.candidates
    mains = (terms.active & (state.layout.order == 1) & (terms.pool != Pool.MISSING)).nonzero()[:, 0]
    own = state.layout.columns[mains, 0] == cells.columns[:, None]
    there, place = own.float().topk(int(own.sum(1).max()), dim=1)
    line = (functions.column == cells.columns[:, None]).float().argmax(1, keepdim=True)
    function = torch.cat([line, line + 1, terms.factors[mains[place], 0]], dim=1)
    values = functions.values[function[..., None], cells.row[:, None]].repeat_interleave(2, dim=-1)
    spike = functions.role[function] == Role.SPIKE  # on its edge alone
    values[..., ::2] = torch.where(spike[..., None], values.amin(-1, keepdim=True), values[..., ::2])
    variance = pad(terms.variance[mains[place], 0] * there, (_WIDE, 0), value=c.CUT_VARIANCE)
    return pad(values, (0, 0, 1, 0), value=1.0).double() * variance.sqrt()[..., None]


def _with_cuts(
    problem: Problem, state: State, column: Tensor, role: Tensor, level: Tensor, threshold: Tensor
) -> State:
    """Add these cuts as functions and as main effects."""
    x = problem.x[column].T
    hits = cut_values(x, role, level, torch.zeros_like(level)) / CUT_SCALE
    share = hits.sum(0) / (~x.isnan()).sum(0)
    values = cut_values(x, role, level, share).T.float()
    square = values.square().mean(1)
    cuts = Functions(
        values, column, role, 0 * role, role == Role.STEP, square, level.double(), share.double(), threshold
    )
    factors = len(state.functions) + torch.arange(len(column), device=column.device)[:, None]
    terms = state.candidates.with_terms(factors, Pool.CUT, threshold)
    return state.listing(terms, state.functions + cuts)


def search_cuts(problem: Problem, state: State, fit: Fit, cells: Cells) -> State:
    """In each column, take steps and spikes one by one while a score test, given its own effect, passes."""
    if not len(cells.columns):
        return state
    residual, weight, robust = (
        cells.sums(v).double() for v in (fit.residual, fit.weight, robust_weight(state, fit))
    )
    basis = _own_functions(state, cells)
    gram = (basis * weight[:, None]) @ basis.mT + torch.eye(basis.shape[1], device=basis.device)
    slope = pad(basis[:, :_WIDE] @ residual[..., None], (0, 0, 0, basis.shape[1] - _WIDE))
    whitened = torch.linalg.solve_triangular(
        torch.linalg.cholesky(gram), torch.cat([slope, basis], dim=2), upper=False
    )
    basis = whitened[..., 1:]
    residual = residual - weight * (whitened[..., :1] * basis).sum(1)
    explained, whole = _over_cuts(basis * weight[:, None]), _over_cuts(weight)
    information = (whole - explained.square().sum(1)).clamp_min(0) + 1 / c.CUT_VARIANCE
    # The rarer side of a cut carries its test.
    sides = [torch.stack([_over_cuts(v), v.sum(1, keepdim=True) - _over_cuts(v)]) for v in (robust, weight)]
    rarer = sides[1].argmin(0, keepdim=True)
    excess = (sides[0].gather(0, rarer) / sides[1].gather(0, rarer).clamp_min(1e-12))[0].clamp_min(1)
    bins, tried = cells.edges.shape[1], cells.usable.sum(1)
    count = (state.candidates.active & (state.candidates.pool == Pool.CUT))[:, None] & (
        state.layout.columns[:, :1] == cells.columns
    )
    count, cell, found = count.sum(0), torch.arange(2 * bins, device=tried.device), []
    for _ in range(c.MOST_CUTS):
        score = _over_cuts(residual)
        spread = (information - 1 / c.CUT_VARIANCE) * excess + 1 / c.CUT_VARIANCE
        nats, best = (score**2 / spread / 2 * cells.usable).max(1, keepdim=True)
        # A column that has cuts is likelier to have one more.
        threshold = (tried.sum() / (1 + count * tried.sum() / (4 * tried.clamp_min(1)))).clamp_min(
            20
        ).log() + c.CUT_MARGIN
        passed = nats[:, 0] > torch.where(best[:, 0] < bins, c.CUT_ENTRY, 1.0) * threshold
        if not passed.any():
            break
        edge, spike = best % bins, best >= bins
        record = (
            cells.columns,
            Role.STEP + spike[:, 0],
            cells.edges.gather(1, edge)[:, 0],
            threshold.float(),
        )
        found.append([values[passed] for values in record])
        cut = torch.where(spike, cell == 2 * edge + 1, cell > 2 * edge + 1).double()
        along = explained.gather(2, best[:, None].expand(-1, explained.shape[1], 1))
        size = passed[:, None] / information.gather(1, best).sqrt()
        new = (cut - (along * basis).sum(1)) * size
        residual = residual - weight * new * score.gather(1, best) * size
        taken = _over_cuts(new * weight)
        basis, explained = (
            torch.cat([basis, new[:, None]], dim=1),
            torch.cat([explained, taken[:, None]], dim=1),
        )
        information, count = (information - taken**2).clamp_min(1 / c.CUT_VARIANCE), count + passed
    return _with_cuts(problem, state, *map(torch.cat, zip(*found, strict=True))) if found else state


def search_corners(problem: Problem, state: State, fit: Fit, cells: Cells, pairs: list[list[int]]) -> State:
    """For each strong pair of continuous columns, add the product of two steps that best fits the residuals."""
    place = {column: k for k, column in enumerate(cells.columns.tolist())}
    bins = cells.edges.shape[1]
    width = max(1, bins // c.CORNER_BINS)
    size = (bins - 1) // width + 1
    for first, second in ((place[i], place[j]) for i, j in pairs if i in place and j in place):
        a, b = (
            torch.where(cells.cell[k] == 2 * bins, size, cells.cell[k] // (2 * width))
            for k in (first, second)
        )
        rows = torch.stack([fit.residual, robust_weight(state, fit), torch.ones_like(fit.weight)]).double()
        grid = rows.new_zeros(3, (size + 1) ** 2).index_add_(1, a * (size + 1) + b, rows)
        grid = grid.view(3, size + 1, size + 1)[:, :size, :size]
        above = grid.new_ones(size, size).triu(1)[:-1]
        left, right = (above - (above @ grid[2].sum(d) / grid[2].sum().clamp_min(1))[:, None] for d in (1, 0))
        score, variance = left @ grid[0] @ right.T, left**2 @ grid[1] @ right.T**2
        nats = score**2 / (variance + 1 / c.CUT_VARIANCE) / 2
        threshold = math.log(nats.numel()) + c.CUT_MARGIN
        if nats.max() > c.CORNER_ENTRY * threshold:
            i, j = divmod(int(nats.argmax()), size - 1)
            level = torch.stack(
                [cells.edges[first, (i + 1) * width - 1], cells.edges[second, (j + 1) * width - 1]]
            )
            column = cells.columns[[first, second]]
            state = _with_cuts(
                problem, state, column, 0 * column + Role.STEP, level, level.new_full((2,), threshold).float()
            )
            factors = len(state.functions) - 1 - torch.arange(2, device=column.device)[None]
            state = state.listing(state.candidates.with_terms(factors, Pool.SURFACE, threshold))
    return state
