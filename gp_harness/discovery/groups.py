"""Whether a column's effect differs between groups.

Within each group, each function's slope is scored with the group's intercept flat and the other functions'
departures integrated out. The scores are then compared across the groups of a layer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..training.candidates import keys_of
from . import constants as c
from .hypotheses import charges
from .nuisance import Nuisance, floor_variances
from .tails import TINY, combine, mixture_tail, square_tail
from .working import Working, totals

_CONSTANT = 1e-8  # a function with this share of its mean square as variance does not vary in a group


@dataclass(frozen=True, eq=False)
class Slopes:
    """What each of `G` groups says of each of `M` functions; all zero where it can say nothing.

    Attributes:
        score: The score of the group's departure.
        information: Its information.
        observed: The score's variance, from the subjects' own residuals.
        spread: The standard deviation of `score^2 - observed`, over the root of two.
        least: A model's variance of the score.
    """

    score: Tensor
    information: Tensor
    observed: Tensor
    spread: Tensor
    least: Tensor


def _batch(nuisance: Nuisance, values: Tensor, residual: Tensor, rows: Tensor, variance: Tensor) -> Tensor:
    """The fields of `Slopes` for `g` groups, from their rows: `g x size`, by subject, and padded with -1."""
    working, there = nuisance.working, rows >= 0
    weight, residual = (working.weight[rows] * there)[:, None], (residual[rows] * there)[:, None]
    noise = (working.noise[:, rows] * there)[:, :, None]
    subject = rows if working.subject is None else working.subject[rows]
    unit = torch.nn.functional.pad(subject.diff() != 0, (1, 0)).cumsum(1)

    def by_subject(parts: Tensor) -> Tensor:
        return parts if working.subject is None else totals(parts, unit[:, None], int(unit.max()) + 1)

    x, total = values[:, rows].transpose(0, 1).double(), weight.sum(2, keepdim=True).clamp_min(TINY)
    raw = (x * x * weight).sum(2)
    x = x - (x * weight).sum(2, keepdim=True) / total
    gram = (x * weight) @ x.mT
    subjects = (by_subject(weight) > 0).sum(2)
    usable = (gram.diagonal(dim1=1, dim2=2) > _CONSTANT * raw) & (subjects >= c.LEAST_SUBJECTS)
    covariance = torch.cholesky_inverse(
        torch.linalg.cholesky(gram + torch.diag_embed(1 / variance + 1e-12 * raw))
    )
    own, solved = covariance.diagonal(dim1=1, dim2=2)[..., None], covariance @ x
    slopes, alone = solved @ residual.mT, solved / own  # `alone`: each function less its fit by the others
    residual = residual - weight * (residual.sum(2, keepdim=True) / total + slopes.mT @ x)
    information = (1 / own[..., 0] - 1 / variance).clamp_min(0)
    prior = (information - (alone.square() * weight).sum(2)).clamp_min(0)
    sums, share = by_subject(solved * weight), by_subject(weight)
    leverage = share / total + (
        (sums * by_subject(x * weight)).sum(1, keepdim=True) - sums**2 / own
    ) / share.clamp_min(TINY)
    squares = by_subject(alone * (residual + weight * alone * slopes)).square() / (
        1 - leverage.clamp(0, c.MOST_LEVERAGE)
    )
    observed = squares.sum(2) + prior
    least = (alone.square() * noise).sum(-1)
    if nuisance.correlation > 0:
        least = least.maximum(
            least.lerp(by_subject(alone * noise.sqrt()).square().sum(-1), nuisance.correlation)
        )
    spread = (observed**2 - squares.square().sum(2)).clamp_min(0).sqrt()
    return (
        torch.stack([(slopes / own)[..., 0], information, observed, spread, least.amax(0) + prior]) * usable
    )


def _slopes(nuisance: Nuisance, values: Tensor, residual: Tensor, group: Tensor, variance: Tensor) -> Slopes:
    """Of functions (`M x n`), given each row's `group` and the departures' prior `variance` (`G x M`)."""
    subject, counts = nuisance.working.subject, torch.bincount(group)
    order = (group if subject is None else group * len(group) + subject).argsort(stable=True)
    starts, result = counts.cumsum(0) - counts, variance.new_zeros(len(fields(Slopes)), *variance.shape)
    bucket = (2 * counts.double().log2()).ceil()  # groups of like size are padded to one
    for size in bucket[counts >= c.LEAST_SUBJECTS].unique():
        groups = (bucket == size).nonzero()[:, 0]
        steps = torch.arange(int(counts[groups].max()), device=group.device)
        for part in groups.split(max(1, c.WORK_VALUES // (4 * len(values) * max(len(values), len(steps))))):
            rows = torch.where(
                steps < counts[part, None], order[(starts[part, None] + steps).clamp_max(len(order) - 1)], -1
            )
            result[:, part] = _batch(nuisance, values, residual, rows, variance[part])
    return Slopes(*result.mT)


def _compare(slopes: Slopes) -> tuple[Tensor, Tensor]:
    """Each function's p-value (`M`; NaN unless two groups can tell), and departures' sizes (`M x G`)."""
    information = slopes.information
    count = (information > 0).sum(1, keepdim=True)
    whole = information.sum(1, keepdim=True).clamp_min(1e-100)
    share = information / whole
    score = slopes.score - share * slopes.score.sum(1, keepdim=True)

    def centred(variance: Tensor) -> Tensor:
        return (variance * (1 - 2 * share) + share**2 * variance.sum(1, keepdim=True)).clamp_min(0)

    # Less its observed variance, a squared score holds only products of two subjects, whose mean is zero.
    weight, spread = 1 / (information + whole / count.clamp_min(1)), slopes.spread.maximum(slopes.least)
    excess, eigenvalues = score**2 - centred(slopes.observed), weight * centred(spread)
    top = eigenvalues.topk(min(c.EXACT_GROUPS, share.shape[1]))[1]
    s, v, root = (values.gather(1, top)[..., None] for values in (share, spread, weight.sqrt()))
    block = torch.diag_embed(v[..., 0]) - s * v.mT - v * s.mT + s * s.mT * spread.sum(1)[:, None, None]
    eigenvalues = eigenvalues.scatter(1, top, torch.linalg.eigvalsh(root * block * root.mT))
    many = mixture_tail((weight * excess + eigenvalues).sum(1), eigenvalues)
    square = score**2 / centred(slopes.observed.maximum(slopes.least)).clamp_min(TINY)
    alone = -(count[:, 0] * (-square_tail(square.amax(1))).log1p()).expm1()
    p = combine(torch.stack([many, alone], dim=1), many.new_tensor([1 - c.ALONE_SHARE, c.ALONE_SHARE]))
    p = torch.where(count[:, 0] > 1, p, torch.nan)
    size = (excess.sum(1) / information.square().sum(1).clamp_min(TINY)).clamp_min(0)[:, None]
    size = size + torch.where(square > c.ALONE_SCORE, (score / information.clamp_min(1e-100)) ** 2, 0)
    return p, torch.where(p[:, None] < c.VARYING, size, 0)


def _test_layer(nuisance: Nuisance, functions: Tensor, layer: int) -> Tensor:
    """The p-value of each of the functions, across the groups of one layer."""
    working = nuisance.working
    tree, library = working.tree, working.library
    nodes, group = tree.members(working.node)[:, layer - 1].unique(return_inverse=True)
    inside = (tree.layer == layer) | ((tree.depth > 0) & (tree.depth < layer) & (layer <= len(tree.levels)))
    match = keys_of(working.factors)[:, None] == keys_of(
        library.as_tensor([(f,) for f in functions.tolist()])
    )
    restored = working.design.evaluate(tree.down(working.departures * inside[:, None] * match.any(1)))
    residual = nuisance.fit(working.response + working.weight * restored)[1]
    learned = tree.down(working.variances * inside[:, None])[nodes] @ match.double()
    square, rank = library.functions.square[functions], library.functions.rank[functions]
    floor = floor_variances(square, rank, working.rows / len(nodes)) * working.sampling_variance * len(nodes)
    directions, column = library.directions(functions[:, None]), library.functions.column[functions]
    overlap = (directions @ directions.T).double().square()
    overlap *= (overlap > c.RIVAL_OVERLAP) & (column[:, None] != column)

    def test(size: Tensor) -> tuple[Tensor, Tensor]:
        variance = (floor + size + 2 * size @ overlap).clamp_max(c.RIVAL_VARIANCE)
        return _compare(_slopes(nuisance, library.functions.values[functions], residual, group, variance))

    p, size = test(learned)
    return test(learned.maximum(size.T))[0] if (size.T @ overlap).any() else p


def _choose(working: Working, ranked: Sequence[int]) -> tuple[list[int], set[int]]:
    """The functions to test, and the columns among theirs that are there for their learned departures."""
    leading, (low, high) = working.library.leading(len(c.GROUP_WEIGHTS)), c.GROUP_FUNCTIONS
    room = min(c.GROUP_VALUES / len(working.weight), (c.GROUP_COST / len(working.tree)) ** (1 / 3))
    room = min(max(int(room), low), high)
    if len(ranked) <= room:
        by_place = sorted(
            (place, rank, f) for rank, j in enumerate(ranked) for place, f in enumerate(leading[j])
        )
        return [f for _, _, f in by_place[:room]], set()
    planned, mains = ranked[: room - c.GROUP_FOUND], (working.factors >= 0).sum(1) == 1
    size = working.group_weight[1:] @ working.departures[1:, mains].double() ** 2
    others = {f: j for j in ranked[len(planned) :] for f in leading[j][:1]}
    found = [
        f
        for f in working.factors[mains, 0][size.argsort(descending=True, stable=True)].tolist()
        if f in others
    ][: c.GROUP_FOUND]
    return [leading[j][0] for j in planned] + found, {others[f] for f in found}


def group_tests(nuisance: Nuisance, ranked: Sequence[int]) -> dict[int, float]:
    """The p-value, over all layers, of each `ranked` column that varies within groups and has room."""
    working = nuisance.working
    layers, functions = int(working.tree.layer.max()), working.library.functions
    if not layers or not ranked:
        return {}
    chosen, found = _choose(working, ranked)
    index = working.node.new_tensor(chosen)
    p = torch.stack([_test_layer(nuisance, index, layer) for layer in range(1, layers + 1)], dim=1)
    shares = p.new_tensor(c.GROUP_WEIGHTS)[functions.rank[index]]
    weight = (shares * functions.square[index].sqrt())[:, None] * ~p.isnan()
    columns = functions.column[index].unique()
    weight = (weight * (functions.column[index] == columns[:, None])[..., None]).flatten(1)
    combined = combine(p.nan_to_num(1.0).flatten(), weight)
    usual, searched = charges(len(columns) - len(found), len(found), len(ranked))
    return {
        j: value * (searched if j in found else usual)
        for j, value, tested in zip(columns.tolist(), combined.tolist(), weight.any(1).tolist(), strict=True)
        if tested
    }
