"""Searches of the residuals for pairs, finer surfaces and triples."""

import math

import torch
from torch import Tensor

from . import constants as c
from .candidates import Pool, keys_of
from .functions import of_factors
from .scoring import product_moments
from .state import Fit, Problem, State

_TEST_ROWS = 30_000
_FLOOR = 0.5  # added to a score's variance: a prior that keeps a few rows from passing a test


def _strongest(problem: Problem, state: State, worth: Tensor, order: int) -> Tensor:
    """The functions that may enter products of this order, those of the worthiest columns first."""
    functions, terms = state.functions, state.candidates
    mains = state.layout.order == 1
    own = worth.new_full((len(functions),), -1).index_copy_(0, terms.factors[mains, 0], worth[mains])
    strength = torch.where(
        functions.is_cut, own, state.layout.by_column(worth, len(problem.x))[functions.column]
    )
    usable = (functions.pairable & problem.allowed[functions.column, order - 1] & (own >= 0)).nonzero()[:, 0]
    return usable[strength[usable].argsort(descending=True, stable=True)]


def _all_pairs(state: State, functions: Tensor) -> Tensor:
    """Every pair (`k x 2`) of these functions from different columns."""
    column = state.functions.column[functions]
    return functions[(column[:, None] != column).triu().nonzero()]


def _grid(state: State, columns: list[int], usable: Tensor) -> Tensor:
    """Every product (`k x len(columns)`) of one `usable` function from each of the columns."""
    return torch.cartesian_prod(*((usable & (state.functions.column == j)).nonzero()[:, 0] for j in columns))


def _best_effects(state: State, factors: Tensor, nats: Tensor) -> tuple[Tensor, Tensor]:
    """The terms that pass (`nats > 0`), the best for each set of columns and `MOST_FOUND` at most."""
    passed = (nats > 0).nonzero()[:, 0]
    passed = passed[nats[passed].argsort(descending=True, stable=True)]
    columns = state.functions.column[factors[passed]].sort(dim=1).values
    first = {}
    for place, key in zip(passed.tolist(), map(tuple, columns.tolist()), strict=True):
        first.setdefault(key, place)
    best = passed.new_tensor(list(first.values())[: c.MOST_FOUND])
    return factors[best], nats[best]


def _pair_tests(problem: Problem, state: State, fit: Fit, functions: Tensor) -> tuple[Tensor, Tensor]:
    """All pairs of these functions, and by how many nats each passes a Bonferroni threshold.

    A pair is tested for one effect in all rows, and for an effect of its own in each outermost group.
    """
    pairs, by_group = _all_pairs(state, functions), problem.strata if len(problem.tree) > 1 else None
    score, variance = product_moments(state.functions, pairs, fit.residual, fit.robust, by_group)
    strata, variance = len(score), variance + _FLOOR
    common = score.sum(0) ** 2 / variance.sum(0) / 2
    apart = (score**2 / variance).sum(0).clamp_min(strata) / strata
    nats = common.maximum(strata * (apart - 1 - apart.log()) / 2) - math.log(1 + len(common)) - c.PAIR_MARGIN
    return pairs, nats


def search_pairs(problem: Problem, state: State, fit: Fit, worth: Tensor) -> State:
    """Make candidates of all pairs among the strongest columns, and of any other that passes a score test."""
    strongest = _strongest(problem, state, worth, 2)
    usual = _all_pairs(state, strongest[: c.USUAL_PAIRED])
    if not len(usual):
        return state
    terms = state.candidates.with_terms(usual, Pool.PAIR)
    most = min(c.MOST_SCREENED, int(math.sqrt(c.SCREEN_COST / len(fit.weight))))
    if len(strongest) > most:  # a line through each column is worth more than a parabola through a few
        strongest = strongest[state.functions.rank[strongest] == 0][:most]
    found, nats = _best_effects(state, *_pair_tests(problem, state, fit, strongest))
    if len(found):
        usable = state.functions.pairable & ~state.functions.is_cut
        grids = [_grid(state, columns, usable) for columns in state.functions.column[found].tolist()]
        terms = terms.with_terms(torch.cat(grids), Pool.PAIR).with_terms(found, Pool.PAIR, nats)
    return state.listing(terms)


def strong_pairs(state: State, worth: Tensor) -> list[list[int]]:
    """The columns of the few pairs that are worth a closer look, the worthiest first."""
    pairs = (state.candidates.active & (state.layout.order == 2)).nonzero()[:, 0]
    keys, place = keys_of(state.layout.columns[pairs]).unique(return_inverse=True)
    total = worth.new_zeros(len(keys)).index_add_(0, place, worth[pairs])
    columns = state.layout.columns[torch.empty_like(keys).index_copy_(0, place, pairs), :2]
    total, top = total.topk(min(c.MOST_SURFACES, len(keys)))
    return columns[top[total > c.SURFACE_NATS]].tolist()


def search_surfaces(state: State, pairs: list[list[int]]) -> State:
    """Make candidates of every product of two columns' smooth functions, for the strong `pairs`."""
    functions = state.functions
    usable = (functions.is_smooth | functions.pairable) & ~functions.is_cut
    grids = [_grid(state, columns, usable) for columns in pairs]
    return state.listing(state.candidates.with_terms(torch.cat(grids), Pool.SURFACE)) if grids else state


def search_triples(problem: Problem, state: State, fit: Fit, worth: Tensor) -> State:
    """Test each function against the strong pairs, and against all pairs of the strongest columns."""
    functions, terms = state.functions, state.candidates
    strongest = _strongest(problem, state, worth, 3)[: c.MOST_SCREENED // 2]
    heads = _all_pairs(state, strongest[functions.rank[strongest] == 0][: c.TRIPLE_COLUMNS])
    if not len(heads):
        return state
    usable = of_factors(problem.allowed[functions.column, 2], terms.factors, True).all(1)
    fitted = (terms.active & (state.layout.order == 2) & usable).nonzero()[:, 0]
    heads = torch.cat(
        [heads, terms.factors[fitted[worth[fitted].argsort(descending=True)[: c.MOST_FOUND]], :2]]
    )
    score, variance = worth.new_zeros(2, len(heads), len(strongest))
    weight = fit.robust
    for first in range(0, min(_TEST_ROWS, len(weight)), 2048):
        rows = slice(first, first + 2048)
        left, right = (
            functions.values[heads[:, 0], rows] * functions.values[heads[:, 1], rows],
            functions.values[strongest, rows],
        )
        score.addmm_(left, (right * fit.residual[rows]).T)
        variance.addmm_(left.square_(), (right**2 * weight[rows]).T)
    distinct = (functions.column[heads][..., None] != functions.column[strongest]).all(1)
    nats = score**2 / (variance + _FLOOR) / 2 * distinct - math.log(1 + score.numel()) - c.PAIR_MARGIN
    head, tail = (nats > 0).nonzero().T
    found, nats = _best_effects(
        state, torch.cat([heads[head], strongest[tail, None]], dim=1), nats[head, tail]
    )
    if not len(found):
        return state
    usable = torch.where(
        functions.is_smooth, functions.rank < c.TRIPLE_FUNCTIONS, functions.pairable & ~functions.is_cut
    )
    grids = [_grid(state, columns, usable) for columns in functions.column[found].tolist()]
    return state.listing(terms.with_terms(torch.cat(grids), Pool.TRIPLE).with_terms(found, Pool.TRIPLE, nats))
