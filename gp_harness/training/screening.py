"""Which columns enter pairs, and which leave the model."""

import math

import torch
from torch import Tensor

from ..operators import Design, Terms
from .model import INTERACTION_FUNCTIONS
from .scales import LEAST_VARIANCE, Scales

USUAL_PAIRED = 80  # functions that enter pairs on the strength of their main effects
_MOST_PAIRED = 160  # and with those that a test asks for
_UNPAIRED_SHARE = 0.004  # columns worth this share of the fit, in all, enter pairs only if a test asks
_FIRST_PAIR_SHARE = 0.1  # the pairs' first variance over the main effects'
_MOST_SCREENED = 600  # functions whose pairs are all tested
_SCREEN_COST = 2e9  # rows times squared functions, beyond which only a column's first function is tested
_MOST_STRATA = 32


def _pair_evidence(
    scales: Scales, x: Tensor, node: Tensor, alpha: Tensor, curvature: Tensor, gain: Tensor
) -> Tensor:
    """For each column, by how many nats its best pair's score test passes a Bonferroni threshold, `p`.

    A pair is tested for one effect in all rows, and for an effect of its own in each outermost group.
    """
    bases, tree = scales.bases, scales.tree
    tested = bases.interacting(INTERACTION_FUNCTIONS)
    if len(x) * int(tested.sum()) ** 2 > _SCREEN_COST:
        tested = bases.interacting(1)
    functions = tested.nonzero()[:, 0]
    strongest = gain[bases.column[functions]].argsort(descending=True, stable=True)[:_MOST_SCREENED]
    functions = functions[strongest].sort().values
    terms = Terms(functions, bases.column[functions], torch.arange(len(functions), device=x.device))
    outermost = tree.ancestors[node, 0] if len(tree) > 1 else node
    stratum = outermost.unique(return_inverse=True)[1] % _MOST_STRATA
    strata, is_pair = int(stratum.max()) + 1, terms.order == 2
    design = Design(terms, bases(x[:, scales.kernel.covariate_dims], functions), stratum, strata)
    score = design.moments(alpha)[:, is_pair]
    # Counting a large residual at its own size keeps a rare flag with one event from looking significant.
    variance = design.moments((alpha**2 + curvature) / 2, squared=True)[:, is_pair] + 0.5
    common = score.sum(0) ** 2 / variance.sum(0) / 2
    apart = (score**2 / variance).sum(0).clamp_min(strata) / strata
    nats = common.maximum(strata * (apart - 1 - apart.log()) / 2) - math.log(1 + len(common))
    best = torch.zeros_like(gain)
    for end in terms.columns[is_pair].T:
        best.scatter_reduce_(0, end, nats, "amax")
    return best


def _least(cost: Tensor, budget: float) -> Tensor:
    """Mask of the cheapest entries whose costs add up to no more than `budget`."""
    ordered, order = cost.flatten().sort(stable=True)
    return (ordered.cumsum(0) <= budget)[order.argsort()].view_as(cost)


def open_pairs(
    scales: Scales, x: Tensor, node: Tensor, alpha: Tensor, curvature: Tensor, gain: Tensor, fill: bool
) -> Tensor:
    """Let columns enter pairs if the residuals ask for it, and return the mask (`p`) of those added.

    Args:
        scales: The variances, which are changed.
        x: The rows.
        node: Their nodes.
        alpha: Their residuals.
        curvature: Their W.
        gain: Each column's contribution to the fit, `p`.
        fill: Also add the columns that contribute most, up to a usual size.
    """
    bases, is_open = scales.bases, scales.pair > 0
    evidence = _pair_evidence(scales, x, node, alpha, curvature, gain)
    asked = evidence > 0
    width = torch.bincount(bases.column[bases.interacting(INTERACTION_FUNCTIONS)], minlength=len(gain))
    priority = torch.where(is_open, torch.inf, torch.where(asked, evidence + gain.max(), gain))
    order = priority.argsort(descending=True, stable=True)
    used = torch.empty_like(width).index_copy(0, order, width[order].cumsum(0))
    usual = fill & (used <= USUAL_PAIRED) & ~_least(gain, _UNPAIRED_SHARE * float(gain.sum()))
    added = ~is_open & (width > 0) & (usual | (asked & (used <= _MOST_PAIRED)))
    if int((added | is_open).sum()) < 2 or not added.any():
        return torch.zeros_like(added)
    if is_open.any():
        scales.pair[added] = scales.pair[is_open].median()
    else:
        weight = scales.heredity()
        weight = torch.where(asked, weight.maximum(weight.max() / 2), weight)[added]
        variance = _FIRST_PAIR_SHARE * scales.column_variance().sum().clamp_min(0.1)
        scales.pair[added] = weight * (2 * variance).sqrt() / weight.sum()
        scales.by_order[2] = scales.by_order[1]
    reopened = added[bases.column] & (scales.main == 0) & (bases.scale > 0)
    scales.main[reopened] = LEAST_VARIANCE**0.5
    return added


def close_columns(scales: Scales, gains: Tensor, budget: float, spared: Tensor) -> None:
    """Close the columns, and the columns' pairs, that contribute least, up to `budget` nats in all.

    Args:
        scales: The variances, which are changed.
        gains: What each column's main effect and pairs contribute, `p x 2`.
        budget: The contribution that may be given up.
        spared: The columns to leave alone, `p`.
    """
    cost = torch.stack([gains.sum(1), gains[:, 1]], dim=1).masked_fill(spared[:, None], torch.inf)
    closed = _least(cost, budget)
    scales.main[closed[scales.bases.column, 0]] = 0
    scales.pair[closed.any(1)] = 0
    if int((scales.pair > 0).sum()) < 2:
        scales.pair.zero_()
