"""The steps of a round that touch the rows: the mode, the scores of idle terms, and the design effect."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..inference.iterative import LocalRows, TableSolver
from ..operators import Design
from . import constants as c
from .candidates import Keyed, Pool
from .functions import Functions
from .state import Fit, Problem, State

_SUBJECT_TERMS = 64


def left_by_others(weight: Tensor, degrees: Tensor) -> Tensor:
    """The share of an unrelated term's curvature that a fit with these degrees of freedom leaves it."""
    return (1 - degrees.sum() * (weight**2).sum() / (weight.sum() ** 2).clamp_min(1e-30)).clamp_min(0.2)


def fit_rows(problem: Problem, state: State) -> Fit:
    """Find the mode from the last one, and take each coefficient's own prior back out of its posterior."""
    terms, tree, scale = state.terms(), problem.tree, problem.scale
    design = Design(terms, state.functions.values[terms.functions].T, problem.tiling)
    rows = LocalRows(design, problem.observations.tempered(state.design_effect))
    keys = state.candidates.keys[state.active]
    variance = state.variances(tree).clamp_min(math.exp(c.LOG_VARIANCES[0]))
    solver = TableSolver(rows, tree, (variance * scale**2).to(design.values), c.MODE_TOLERANCE)
    solver.fit(problem.max_steps, (state.coefficients.at(keys) * scale).to(design.values))
    coefficients = (solver.theta + solver.correction).float() * variance.sqrt()
    precision, weight = solver.precision, rows.curvature.float() * scale**2
    root = precision.root_information()
    degrees = precision.degrees(root).sum(0).float()
    score, information = precision.contrasts(coefficients.double() / variance / scale)
    score, information = score * scale, information * scale**2
    information = information / (1 - variance * information).clamp_min(1e-9)
    information *= left_by_others(weight, degrees)  # the groups' terms were taken to be orthogonal
    score[0], information[0] = coefficients[0] / variance[0], root * scale**2
    return Fit(
        keys=keys,
        coefficients=coefficients,
        score=(score * (1 + variance * information)).float(),
        information=information.float(),
        curvature=tree.up(solver.sums.squares).float() * scale**2,
        departure=rows.departure,
        residual=rows.alpha.float() * scale,
        weight=weight,
        degrees=degrees,
        loss=float(rows.observations.loss(rows.departure) / rows.observations.weight.sum()),
    )


def product_moments(functions: Functions, factors: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    """For products of functions (`T x k`), their sums against the residuals, and their squares' against W."""
    if factors.shape[1] == 1:
        values = functions.values.index_select(0, factors[:, 0])
        return values @ fit.residual, values.square_() @ fit.weight
    keys, row = (factors[:, 0] * len(functions) + factors[:, -2]).unique(return_inverse=True)
    heads = torch.stack([keys // len(functions), keys % len(functions)], dim=1)[:, : factors.shape[1] - 1]
    tails, place = factors[:, -1].unique(return_inverse=True)
    left, right = functions.product(heads), functions.values.index_select(0, tails)
    score = (left * fit.residual) @ right.T
    return score[row, place], (left.square_().mul_(fit.weight) @ right.square_().T)[row, place]


def score_candidates(state: State, fit: Fit) -> State:
    """Record what the rows say of every candidate: exactly if it was in the fit, else from the residuals."""
    old, keys = state.candidates, state.candidates.keys
    known = torch.stack([fit.score[0], fit.information[0], fit.curvature[0], torch.ones_like(fit.degrees)])
    score, information, curvature, fitted = Keyed(fit.keys, known).at(keys)
    fitted, order = fitted > 0, old.order
    for k in (1, 2, 3):
        idle = (~fitted & (order == k)).nonzero()[:, 0]
        if len(idle):
            score[idle], curvature[idle] = product_moments(state.functions, old.factors[idle, :k], fit)
    overlap = torch.where(fitted, information / curvature.clamp_min(1e-30), old.overlap)
    # A term that was never fitted is taken to overlap with the model as those of its pool do.
    sums = score.new_zeros(len(Pool), 2).index_add_(
        0, old.pool, torch.stack([overlap.nan_to_num(), 1 - overlap.isnan().float()], dim=1)
    )
    usual = (sums[:, 0] + left_by_others(fit.weight, fit.degrees)) / (sums[:, 1] + 1)
    information = curvature * torch.where(overlap.isnan(), usual[old.pool], overlap)
    new = replace(old, score=score, information=information, overlap=overlap, curvature=curvature)
    return replace(state, candidates=new, coefficients=Keyed(fit.keys, fit.coefficients))


def update_design_effect(problem: Problem, state: State, fit: Fit) -> State:
    """How much more the score varies than the likelihood expects: by overdispersion, and within subjects.

    Dividing the weights by it makes the likelihood as sure as the rows warrant. The subjects' part is
    averaged over the main effects with the most degrees of freedom.
    """
    given = problem.observations.weight.float()
    spread = (fit.residual**2 / given.clamp_min(1e-30)).sum() * state.design_effect / fit.weight.sum()
    effect = spread.clamp_min(1)
    if problem.subject is not None:
        factors = state.candidates.factors[state.active]
        degrees, top = (fit.degrees * (factors[:, 1] < 0)).topk(min(_SUBJECT_TERMS, len(factors)))
        score = (state.functions.product(factors[top, :1]) * fit.residual).T
        summed = score.new_zeros(int(problem.subject.max()) + 1, len(top)).index_add_(
            0, problem.subject, score
        )
        ratio = (summed**2).sum(0) / (score**2).sum(0).clamp_min(1e-30)
        effect = effect * (ratio @ degrees / degrees.sum().clamp_min(1e-30)).clamp_min(1)
    return replace(state, design_effect=float(effect.nan_to_num(1.0, 1.0)))
