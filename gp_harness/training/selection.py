"""Which candidates are in the next fit, and which stay in the model."""

from dataclasses import replace

import torch
from torch import Tensor

from ..operators import Tree
from . import constants as c
from .candidates import Pool
from .functions import of_factors
from .state import Fit, State


def worths(state: State, fit: Fit, tree: Tree) -> tuple[Tensor, Tensor]:
    """The nats that each candidate will be worth under the new variances: at the root, and in departures."""
    terms = state.candidates
    variance = terms.variance[:, 0]
    mean = terms.score * variance / (1 + variance * terms.information)
    # An idle term has to earn its place with what the others leave it.
    root = mean**2 * torch.where(terms.active, terms.curvature, terms.information) / 2
    fitted = torch.searchsorted(terms.keys, fit.keys)
    spread = terms.variance[fitted].T[tree.layer[1:]] + state.private.at(fit.keys)[1:]
    departure = fit.score[1:] * spread / (1 + spread * fit.information[1:])
    groups = (departure**2 * fit.curvature[1:]).sum(0) / 2
    return root.index_fill(0, fitted[:1], 0), torch.zeros_like(root).index_copy_(0, fitted, groups)


def column_worth(state: State, worth: Tensor, columns: int) -> Tensor:
    """The candidates' `worth`, summed over the terms that each column is in: `p`."""
    total = worth.new_zeros(columns + 1)
    return total.index_add_(0, state.columns.flatten() % (columns + 1), worth.repeat_interleave(3))[:-1]


def _beyond(worth: Tensor, budget: Tensor, most: int) -> Tensor:
    """Mask of what is left, `most` at most, when the least worthy are given up as far as `budget` allows."""
    ordered, order = worth.sort(stable=True)
    kept = ordered.cumsum(0) > budget
    kept[: max(0, len(kept) - most)] = False
    return torch.empty_like(kept).index_copy_(0, order, kept)


def _activate(state: State, chosen: Tensor) -> State:
    """Fit the `chosen` candidates, the intercept, and the main effect of every function in a product."""
    terms = state.candidates
    used = torch.zeros(len(state.functions) + 1, dtype=torch.bool, device=chosen.device)
    used[terms.factors[chosen].flatten()] = True
    active = chosen | ((terms.factors[:, 1] < 0) & used[terms.factors[:, 0]]) | (terms.pool == Pool.INTERCEPT)
    return replace(state, candidates=replace(terms, active=active, claim=torch.zeros_like(terms.claim)))


def select_terms(state: State, fit: Fit, tree: Tree, columns: int) -> State:
    """Choose the next fit's terms: the worthiest, and those that must be fitted to be judged."""
    terms, (root, groups) = state.candidates, worths(state, fit, tree)
    worth = root + groups
    rank = of_factors(state.functions.rank, terms.factors, 0).sum(1)
    leading = (terms.pool == Pool.MAIN) & (rank == 0)
    most = min(c.MOST_TERMS, c.USUAL_TERMS + int(leading.sum()))
    chosen = _beyond(worth + terms.claim, c.ROUND_LOSS * worth.sum(), most) | (terms.claim > 0)
    chosen |= leading & _beyond((worth + 1) * leading, worth.new_zeros(()), c.LEADING_COLUMNS)
    varying = torch.zeros_like(groups).index_add_(0, state.effect, groups)[state.effect] > c.VARYING_NATS
    return _activate(state, chosen | (varying & (terms.pool != Pool.SURFACE)))


def retire_cuts(state: State, fit: Fit) -> State:
    """Drop the cuts in which no term, given all the others, is as sure as their search demands."""
    terms, functions = state.candidates, state.functions
    nats = torch.where(terms.active, terms.score**2 / terms.information.clamp_min(1e-12) / 2, 0)
    best = nats.new_zeros(len(functions) + 1)
    best.scatter_reduce_(0, terms.factors.flatten() % len(best), nats.repeat_interleave(3), "amax")
    retired = functions.is_cut & (best[:-1] < c.CUT_STAY * functions.threshold)
    gone = of_factors(retired, terms.factors, False).any(1)
    return replace(state, candidates=terms[~gone]) if gone.any() else state


def close_columns(state: State, fit: Fit, tree: Tree, columns: int) -> State:
    """Close the columns, and then drop the terms, that are worth least."""
    terms = state.candidates
    worth = sum(worths(state, fit, tree)) * terms.active
    budget = c.FINAL_LOSS * worth.sum()
    is_open = _beyond(
        column_worth(state, worth, columns),
        budget.maximum(c.IDLE_NATS * (1 - worth.sum() / c.LITTLE_NATS)),
        columns,
    )
    worth = worth * of_factors(is_open, state.columns, True).all(1)
    return _activate(state, _beyond(worth, c.ROUND_LOSS * worth.sum(), len(worth)))
