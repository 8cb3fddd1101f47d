"""The steps of a round that touch the rows: the mode, and the design effect."""

import math
from dataclasses import replace


from ..inference.iterative import LocalRows, TableSolver
from ..operators import Design
from . import constants as c
from .state import Fit, Problem, State, left_by_others

_SUBJECT_TERMS = 64


def fit_rows(problem: Problem, state: State) -> Fit:
    """Find the mode from the last one, and take each coefficient's own prior back out of its posterior."""
    terms, tree, scale = state.terms(), problem.tree, problem.scale
    design = Design(terms, state.functions.values[terms.functions].T, problem.tiling)
    rows = LocalRows(design, problem.observations.tempered(state.design_effect))
    keys = state.layout.keys[state.active]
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
    effects = design.evaluate(solver.totals(solver.theta).index_fill(1, keys[:1], 0)).float() / scale
    effects = effects - weight @ effects / weight.sum().clamp_min(1e-30)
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
        total=weight @ effects**2 / 2,
        loss=rows.observations.loss(rows.departure) / rows.observations.weight.sum(),
    )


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
