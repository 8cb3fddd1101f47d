"""The updates of the prior variances. They need no rows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..operators import Tree
from . import constants as c
from .candidates import Candidates, Keyed, Pool
from .functions import of_factors
from .pooling import curves, effect_posterior, log_grid, matching_variance, pooled_posterior, size_priors
from .state import Fit, State

_CURVE_VALUES = 2**16  # coefficients whose curves are held at once


def _given(score: Tensor, information: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """What the rows say of a further coefficient for terms that already have one of this `variance`."""
    shrink = 1 / (1 + variance * information)
    return score * shrink, information * shrink


def _relative(size: Tensor) -> Tensor:
    """The log of sizes against the largest, with a floor."""
    return (size / size.max().clamp_min(1e-30) + c.HEREDITY_FLOOR).clamp_max(1).log()


def column_variance(state: State, columns: int) -> Tensor:
    """Each column's main-effect variance, with that of its departures: `p`."""
    mains = (state.candidates.order == 1).nonzero()[:, 0]
    size = (state.candidates.variance.sum(1) * state.square)[mains]
    return size.new_zeros(columns).index_add_(0, state.columns[mains, 0], size)


def _damped(old: Candidates, place: tuple[Tensor, Tensor], target: Tensor, information: Tensor) -> Candidates:
    """Move the variances at `place` towards `target`: evenly where they are weak, by factors where strong."""
    information = information.clamp_min(1e-12)
    current = (old.variance[place] * information).log1p()
    step = (target * information).log1p() - current
    turn = step * old.step[place]
    pace = old.pace[place] * torch.where(turn < 0, c.PACE_CUT, torch.where(turn > 0, c.PACE_RECOVERY, 1.0))
    pace = pace.clamp(c.LEAST_PACE, 1)
    return replace(
        old,
        variance=old.variance.index_put(place, (current + pace * step).expm1() / information),
        pace=old.pace.index_put(place, pace),
        step=old.step.index_put(place, step),
    )


def _update(
    state: State,
    term: Tensor,
    layer: Tensor,
    evidence: Tensor,
    degrees: Tensor,
    offset: Tensor,
    known: Tensor,
) -> tuple[State, Tensor]:
    """Update the variances of `M` terms, each in its `layer`, from their curves; give their posteriors too."""
    old = state.candidates
    effects, effect = (layer * len(old) + state.effect[term]).unique(return_inverse=True)
    pool = torch.empty_like(effects).index_copy_(0, effect, layer * len(Pool) + old.pool[term])
    rank = of_factors(state.functions.rank, old.factors[term], 0).sum(1)
    offset = offset.new_empty(len(effects)).index_copy_(0, effect, offset)
    posterior, shapes = effect_posterior(evidence, effect, rank, pool, offset, state.shape_prior)
    # An effect tells of its shape as far as it has degrees of freedom and more than one function.
    say = offset.new_zeros(len(effects)).index_add_(0, effect, (posterior * degrees).sum(1)).clamp_max(1)
    say *= torch.zeros_like(effects).index_add_(0, effect, rank) > 0
    counts = torch.zeros_like(state.shape_prior).index_add_(0, pool, shapes * say[:, None, None])
    prior = (counts.sum(2, keepdim=True) + c.SHAPE_COUNT) * (counts.sum(1, keepdim=True) + c.SHAPE_COUNT)
    new = _damped(old, (term, layer), matching_variance(degrees, posterior), known)
    shape_prior = state.shape_prior.index_put((pool,), prior[pool])
    return replace(state, candidates=new, shape_prior=shape_prior), posterior


def update_effects(state: State, columns: int) -> State:
    """The variance of every candidate at the root. A product is expected to go with its columns' effects."""
    old = state.candidates
    if len(old) == 1:
        return state
    term = torch.arange(1, len(old), device=old.pool.device)
    score, information = old.score[1:], old.information[1:]
    heredity = of_factors(_relative(column_variance(state, columns)), state.columns[1:], 0.0).sum(1)
    offset = heredity * (old.pool[1:] == Pool.PAIR)
    state, posterior = _update(state, term, 0 * term, *curves(score, information), offset, information)
    variance = 1 / (log_grid(score.device).neg().exp() + information[:, None])
    mean = score[:, None] * variance
    doubt = (posterior * (variance + (mean - (posterior * mean).sum(1, keepdim=True)) ** 2)).sum(1)
    return replace(state, candidates=replace(state.candidates, doubt=torch.cat([old.doubt[:1], doubt])))


def update_departures(state: State, fit: Fit, tree: Tree) -> State:
    """How far the groups of each layer depart in each fitted term. It is expected to go with the term's effect."""
    layers, fitted = state.candidates.variance.shape[1], torch.searchsorted(state.candidates.keys, fit.keys)
    if layers == 1:
        return state
    score, information = _given(fit.score, fit.information, state.private.at(fit.keys))
    totals = score.new_zeros(2, layers, len(fitted), len(log_grid(score.device)))
    step = max(1, _CURVE_VALUES // len(fitted))
    for first in range(1, len(tree), step):
        nodes = slice(first, first + step)
        for total, curve in zip(totals, curves(score[nodes], information[nodes]), strict=True):
            total.index_add_(0, tree.layer[nodes], curve)
    spread = state.candidates.spread.index_copy(0, fitted, totals[:, 1:].permute(2, 1, 0, 3))
    state = replace(state, candidates=replace(state.candidates, spread=spread))
    term = (spread[:, :, 1, -1].sum(1) > 0).nonzero()[:, 0]
    evidence, degrees = spread[term].permute(2, 1, 0, 3).flatten(1, 2)
    layer = torch.arange(1, layers, device=term.device).repeat_interleave(len(term))
    # At the least variance, degrees of freedom are in proportion to the groups' information.
    known = (
        degrees[:, 0]
        / math.exp(c.LOG_VARIANCES[0])
        / torch.bincount(tree.layer, minlength=layers).clamp_min(1)[layer]
    )
    size = state.candidates.variance[:, 0] * state.square
    size = (
        torch.zeros_like(size)
        .index_add_(0, state.effect, size)
        .index_fill_(0, fitted[:1], 0)[state.effect[term]]
    )
    offset = torch.where(term > 0, _relative(size), 0).repeat(layers - 1)
    return _update(state, term.repeat(layers - 1), layer, evidence, degrees, offset, known)[0]


def update_private(state: State, fit: Fit, tree: Tree) -> State:
    """What single groups add to that, in a column's first function."""
    old, fitted = state.candidates, torch.searchsorted(state.candidates.keys, fit.keys)
    rank = of_factors(state.functions.rank, old.factors[fitted, 0], 0)
    leading = ((old.pool[fitted] == Pool.MAIN) & (rank == 0)).nonzero()[:, 0]
    if len(tree) == 1 or not len(leading):
        return state
    shared = old.variance[fitted[leading]].T[tree.layer[1:]]
    score, information = _given(fit.score[1:, leading], fit.information[1:, leading], shared)
    evidence, degrees = curves(score.flatten(), information.flatten())
    priors = size_priors(c.PRIVATE_CENTRES, c.PRIVATE_SPIKES, score.device)
    layer = tree.layer[1:].repeat_interleave(len(leading))
    posterior = pooled_posterior(evidence, layer, old.variance.shape[1], priors)
    private = torch.zeros_like(fit.score)
    private[1:, leading] = matching_variance(degrees, posterior).view_as(score)
    return replace(state, private=Keyed(fit.keys, private))
