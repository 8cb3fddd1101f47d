"""Training by the evidence: a few fits of all rows, each followed by updates that need none."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from ..bases.statistics import Role
from . import constants as c
from .candidates import Candidates, Keyed, Pool
from .cuts import search_corners, search_cuts, sort_into_cells
from .fitting import fit_rows, score_candidates, update_design_effect
from .functions import Functions
from .products import search_pairs, search_surfaces, search_triples, strong_pairs
from .selection import close_columns, retire_cuts, select_terms
from .state import Fit, Problem, State
from .variances import update_departures, update_effects, update_private


def first_state(problem: Problem, functions: Functions) -> State:
    """A model of intercepts alone, with every main effect as a candidate."""
    layers = 1 + int(problem.tree.layer.max())
    usable = (problem.allowed[functions.column].any(1) & (functions.square > 0)).nonzero()
    terms = Candidates.new(usable.new_zeros(1, 0), Pool.INTERCEPT, layers)
    terms = replace(terms, active=~terms.active, variance=terms.variance + c.FIRST_GROUP_VARIANCE)
    missing = functions.role[usable[:, 0]] == Role.MISSING
    nothing = Keyed(terms.keys, terms.score.new_zeros(len(problem.tree), 1))
    shapes = terms.score.new_ones(layers * len(Pool), len(c.SCATTERS), len(c.SHAPES))
    terms = terms.with_terms(usable, torch.where(missing, Pool.MISSING, Pool.MAIN))
    return State(functions, terms, nothing, nothing, shapes)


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
        state = update_private(state, fit, tree)
        state = update_departures(state, fit, tree)
        searching = round_ in c.SEARCH_ROUNDS and (searches < c.LEAST_SEARCHES or found_at == round_ - 2)
        if searching:
            worth = Keyed(fit.keys, fit.worth.sum(0, keepdim=True)).at(state.candidates.keys)[0]
            cells = cells or sort_into_cells(problem, state, worth)
            pairs = strong_pairs(state, worth)
            state = search_cuts(problem, state, fit, cells)
            state = search_corners(problem, state, fit, cells, pairs)
            state = search_surfaces(state, pairs)
            for search in (search_pairs, search_triples):
                worth = (
                    Keyed(fit.keys, fit.worth.sum(0, keepdim=True)).at(state.candidates.keys)[0]
                    + state.candidates.claim
                )
                state = search(problem, state, fit, worth)
            searches += 1
            if (
                (pairs
                and searches == 2)
                or float(state.candidates.claim.sum())
                > max(c.FOUND_NATS, c.CALM_SHARE * float(fit.worth.sum()))
            ):
                found_at = round_
        state = score_candidates(state, fit)
        state = update_effects(state, columns)
        calm = moved < max(c.CALM_NATS, c.CALM_SHARE * float(fit.worth.sum()))
        done = round_ + 1 == c.MOST_ROUNDS or (
            calm and searches >= c.LEAST_SEARCHES and round_ > found_at + 2 and not searching
        )
        if done:
            state = close_columns(state, fit, tree, columns)
        else:
            state = select_terms(state, fit, tree, columns)
        if done or (round_ > 3 and round_ % 2):
            state = retire_cuts(state, fit)
        yield state, fit
        if done:
            return
