"""The updates of the prior variances. They need no rows."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import constants as c
from .candidates import Keyed, Pool
from .functions import of_factors
from .pooling import (
    curves,
    shape_prior,
    plausibility,
    effect_posterior,
    log_grid,
    matching_variance,
    pooled_posterior,
    size_priors,
)
from .state import Fit, State


def heredity(state: State, columns: int) -> Tensor:
    """Each candidate's expected log variance against the largest of its pool: a pair goes with its columns."""
    layout = state.layout
    size = state.candidates.variance.sum(1) * layout.size * state.candidates.active
    size = torch.where(layout.order > 1, size, size * c.MAIN_HEREDITY)
    by_column = layout.by_column(size, columns)
    elsewhere = of_factors(by_column, layout.columns[:, :2], 0.0) - layout.by_effect(size)[:, None]
    relative = elsewhere.clamp_min(0) / pad(by_column, (0, 1)).max().clamp_min(1e-30) + c.HEREDITY_FLOOR
    return relative.clamp_max(1).log().sum(1) * (layout.pool == Pool.PAIR)


def departure_ratios(state: State) -> Tensor:
    """How far each layer's groups depart in each candidate, as a share of its variance at the root.

    The result is `T x layers`, with ones at the root. An effect's terms share their ratios.
    """
    terms, layout = state.candidates, state.layout
    root, layers, effects = terms.variance[:, :1], terms.variance.shape[1] - 1, len(layout.effect_pool)
    if not layers:
        return torch.ones_like(root)
    parts = (terms.square[:, 1:] * root, terms.information[:, 1:] * root, terms.count[:, 1:])
    evidence = curves(*(part.flatten() for part in parts))[0].view(len(root), -1)
    evidence = evidence.new_zeros(effects, evidence.shape[1]).index_add_(0, layout.effect, evidence)
    # Products are expected to vary as main effects do.
    mains = (layout.size * (layout.order == 1)) @ terms.variance
    expected = (c.PRODUCT_RATIO * mains[1:] / mains[0].clamp_min(1e-30) + c.LEAST_RATIO)[:, None].repeat(
        1, len(Pool)
    )
    expected[:, : Pool.MAIN + 1] = c.USUAL_RATIO
    priors, ones = (
        size_priors(c.RATIO_CENTRES, c.RATIO_SPIKES, root.device),
        torch.ones_like(expected).flatten(),
    )
    log_weight = plausibility(priors, ones, expected.flatten(), c.FURTHER_WIDTH * ones)
    pool = layout.effect_pool[:, None] + len(Pool) * torch.arange(layers, device=root.device)
    posterior = pooled_posterior(
        evidence.view(effects * layers, -1), pool.flatten(), priors.table, log_weight
    )
    slab = posterior[:, 1:].sum(1)
    ratio = slab * (posterior[:, 1:] @ log_grid(root.device)[1:] / slab.clamp_min(1e-30)).exp()
    return pad(ratio.view(effects, layers)[layout.effect], (1, 0), value=1.0)


def expected_totals(state: State) -> tuple[Tensor, Tensor]:
    """For each pool, the variance that its effects are expected to have together, and how surely.

    All that comes on top of the main effects is expected to be a share of them.
    """
    mains = (state.candidates.variance[:, 0] * state.layout.size) @ (state.layout.order == 1).float()
    total = (c.FURTHER_SHARE * mains + c.LEAST_TOTAL).repeat(len(Pool))
    width = torch.full_like(total, c.FURTHER_WIDTH)
    total[Pool.MAIN], width[Pool.MAIN] = c.MAIN_TOTAL, c.MAIN_WIDTH
    return total, width


def damp(state: State, target: Tensor) -> State:
    """Move the variances towards `target`: evenly where they are weak, and by factors where strong."""
    old = state.candidates
    information = old.information.clamp_min(1e-12)
    current = (old.variance * information).log1p()
    step = (target * information).log1p() - current
    turn = step * old.step
    pace = old.pace * torch.where(turn < 0, c.PACE_CUT, torch.where(turn > 0, c.PACE_RECOVERY, 1.0)).float()
    pace = pace.clamp(c.LEAST_PACE, 1)
    variance = torch.where(old.count > 0, (current + pace * step).expm1() / information, target)
    return state.knowing(variance=variance, pace=pace, step=step)


def _doubt(square: Tensor, information: Tensor, posterior: Tensor) -> Tensor:
    """A coefficient's posterior variance when its prior variance has this `posterior` over the grid."""
    variance = 1 / (log_grid(square.device).neg().exp() + information[:, None])
    mean = (posterior * variance).sum(1)
    return mean + square * (posterior * (variance - mean[:, None]) ** 2).sum(1)


def update_effects(state: State, columns: int) -> State:
    """Every candidate's variance, from its posterior under the prior of its pool. Its departures count too."""
    old, layout, ratio = state.candidates, state.layout, departure_ratios(state)
    shares = ratio.index_add(1, layout.pool[:1], (ratio / (old.count + 1))[:, 1:].sum(1, keepdim=True))
    parts = (old.square * shares, old.information * shares, old.count)
    evidence, degrees = (
        curve.view(*ratio.shape, -1).sum(1) for curve in curves(*(part.flatten() for part in parts))
    )
    offset = ratio.new_zeros(len(layout.effect_pool)).index_copy_(0, layout.effect, heredity(state, columns))
    mass = offset.new_zeros(len(Pool)).index_add_(0, layout.effect_pool, layout.effect_size * offset.exp())
    log_weight = plausibility(
        size_priors(c.SLAB_CENTRES, c.SPIKES, offset.device), mass, *expected_totals(state)
    )
    posterior, shapes = effect_posterior(evidence, layout, offset, state.shape_prior, log_weight)
    # An effect tells of the common shape as far as it has degrees of freedom.
    say = (
        torch.zeros_like(offset).index_add_(0, layout.effect, (posterior * degrees).sum(1)).clamp_max(1)
        * layout.shaped
    )
    counts = torch.zeros_like(state.shape_prior).index_add_(
        0, layout.effect_pool, shapes * say[:, None, None]
    )
    variance = matching_variance(degrees, posterior) * (old.count[:, 0] > 0)
    variance[0] = 1  # the intercept's own prior is flat, and its ratios are the groups' variances
    doubt = _doubt(old.square[:, 0], old.information[:, 0], posterior)
    return damp(
        replace(state, shape_prior=shape_prior(counts)).knowing(doubt=doubt), variance[:, None] * ratio
    )


def update_private(state: State, fit: Fit) -> State:
    """What single groups add to their layer's variance, in a column's leading function.

    Such an effect is large if it is there at all. Its prior odds are one in all places, and rise with the
    number found.
    """
    if len(fit.score) == 1:
        return state
    leading = state.layout.leading[torch.searchsorted(state.layout.keys, fit.keys)]
    score, information = (values[1:] for values in fit.without(state.private.at(fit.keys)))
    ratio, places = c.PRIVATE_VARIANCE * information, (leading.sum() * len(score)).clamp_min(1)
    nats = (
        score**2 / fit.excess[1:].clamp_min(1) * c.PRIVATE_VARIANCE / (1 + ratio) - ratio.log1p()
    ) / 2 - places.log()
    chance = (nats + (nats.sigmoid() * leading).sum().clamp_min(c.PRIVATE_COUNT).log()).sigmoid() * leading
    variance = chance * c.PRIVATE_VARIANCE / (1 + (1 - chance) * ratio)  # it shrinks as the mixture does
    # A group and its only child would otherwise take the effect in turns.
    old, information = state.private.at(fit.keys)[1:], information.clamp_min(1e-12)
    variance = (((variance * information).log1p() + (old * information).log1p()) / 2).expm1() / information
    return replace(state, private=Keyed(fit.keys, pad(variance, (0, 0, 1, 0))))
