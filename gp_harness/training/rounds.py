"""Training by the evidence: a few fits of all rows, each followed by updates that need none."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..bases.statistics import Role
from . import constants as c
from .candidates import Candidates, Keyed, Pool, keys_of
from .cells import Cells, sort_into_cells
from .cuts import search_corners, search_cuts
from .fitting import fit_rows, update_design_effect
from .functions import Functions
from .layout import Layout
from .pooling import shape_prior
from .products import search_pairs, search_surfaces, search_triples, strong_pairs
from .scoring import score_fitted, score_idle
from .selection import close_columns, drop_rough_terms, retire_cuts, select_terms
from .state import Fit, Problem, State
from .variances import update_effects, update_private


def first_state(problem: Problem, functions: Functions) -> State:
    """A model of intercepts alone, with every main effect as a candidate."""
    layers = 1 + int(problem.tree.layer.max())
    usable = (problem.allowed[functions.column].any(1) & (functions.square > 0)).nonzero()
    terms = Candidates.new(usable.new_zeros(1, 0), Pool.INTERCEPT, layers)
    terms = replace(
        terms, active=~terms.active, variance=(terms.variance + c.USUAL_RATIO).index_fill(1, terms.pool, 1)
    )
    nothing = Keyed(keys_of(terms.factors), terms.doubt.new_zeros(len(problem.tree), 1))
    shapes = shape_prior(terms.doubt.new_zeros(len(Pool), len(c.SCATTERS), len(c.SHAPES)))
    missing = functions.role[usable[:, 0]] == Role.MISSING
    terms = terms.with_terms(usable, torch.where(missing, Pool.MISSING, Pool.MAIN))
    return State(terms, Layout(functions, terms.factors, terms.pool), nothing, nothing, shapes)


def _worth(state: State, fit: Fit) -> Tensor:
    """What each candidate is worth in the fit, or claims to be."""
    return Keyed(fit.keys, fit.worth.sum(0, keepdim=True)).at(state.layout.keys)[0] + state.candidates.claim


def search(problem: Problem, state: State, fit: Fit, cells: Cells) -> State:
    """Add the candidates that the residuals ask for."""
    pairs = strong_pairs(state, _worth(state, fit))
    state = search_cuts(problem, state, fit, cells)
    state = search_corners(problem, state, fit, cells, pairs)
    state = search_pairs(problem, state, fit, _worth(state, fit))
    state = search_surfaces(state, pairs)
    return search_triples(problem, state, fit, _worth(state, fit))


def rounds(problem: Problem, functions: Functions) -> Iterator[tuple[State, Fit]]:
    """Yield the state and the fit after each round. The last state is the trained model."""
    state, tree, columns = first_state(problem, functions), problem.tree, len(problem.x)
    cells, last, searches, found_at = None, None, 0, 0
    for round_ in range(c.MOST_ROUNDS):
        fit = fit_rows(problem, state)
        problem.observations.likelihood.update(
            problem.observations.statistics(fit.departure), float(fit.degrees.sum())
        )
        state = update_design_effect(problem, state, fit)
        moved = (
            float("inf")
            if last is None
            else float(fit.weight @ ((fit.departure - last) / problem.scale).float() ** 2) / 2
        )
        last = fit.departure
        state = score_fitted(update_private(state, fit), fit, tree)
        searching = round_ in c.SEARCH_ROUNDS and (searches < c.LEAST_SEARCHES or found_at == round_ - 2)
        if searching:
            cells = cells or sort_into_cells(problem, state, _worth(state, fit))
            state = search(problem, state, fit, cells)
            searches += 1
            if float(state.candidates.claim.sum()) > max(c.FOUND_NATS, c.CALM_SHARE * float(fit.worth.sum())):
                found_at = round_
        state = score_idle(problem, state, fit)
        if round_ == 0:
            state = drop_rough_terms(state)
        state = update_effects(state, columns)
        calm = moved < max(c.CALM_NATS, c.CALM_SHARE * float(fit.worth.sum()))
        done = round_ + 1 == c.MOST_ROUNDS or (
            calm and searches >= c.LEAST_SEARCHES and round_ > found_at + 2 and not searching
        )
        state = close_columns(state, fit, columns) if done else select_terms(state, fit)
        if done or (round_ > 3 and round_ % 2):
            state = retire_cuts(state)
        yield state, fit
        if done:
            return
