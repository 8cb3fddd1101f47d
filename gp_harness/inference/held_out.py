"""Fitting some rows and scoring the others, with the gradient of that score."""

import math
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..kernels.structured import low_order_operator
from ..operators import Terms
from .dense import factorise, fit_dense, require_dense_memory, solve, steadied
from .iterative import LocalRows, TableSolver
from .newton import MAX_NEWTON_STEPS
from .observations import Observations
from .solvers import use_tables


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def _gaussian(
    covariance: LinearOperator, columns: Tensor, fitted: Observations, held: Observations
) -> tuple[Tensor, Tensor]:
    size = columns.shape[-1]
    root = fitted.weight.double().sqrt()
    factor = factorise(steadied(columns[..., :size, :], fitted), root)
    cross = columns[..., size:, :]
    mean = held.mean + _apply(cross, solve(factor, root, fitted.target - fitted.mean))
    explained = (
        torch.linalg.solve_triangular(factor, root.unsqueeze(-1) * cross.mT, upper=False).square().sum(-2)
    )
    prior = covariance[..., size:, size:].diagonal(dim1=-2, dim2=-1)
    variance = (prior - explained).clamp_min(0) + 1 / held.weight
    return mean, -((held.target - mean) ** 2 / variance + (2 * math.pi * variance).log()).mean(-1) / 2


class HeldOutSolver:
    """Scores a draw, and keeps the iterative solver's last answer as the next one's starting point."""

    def __init__(self) -> None:
        self._last: tuple[Terms, Tensor] | None = None

    def __call__(
        self, model: Any, covariance: LinearOperator, rows: Observations, size: int, tolerance: float | None
    ) -> tuple[Tensor, Tensor]:
        """Fit the first `size` rows; return the others' latent means and mean log likelihood."""
        fitted, held = rows[..., :size], rows[..., size:]
        steps, dtype = getattr(model, "max_newton_steps", MAX_NEWTON_STEPS), rows.mean.dtype
        if (
            rows.likelihood is not None
            and rows.mean.dim() == 1
            and use_tables(covariance, size, getattr(model, "solver", "auto"))
        ):
            departure, surrogate = self._iterative(covariance, fitted, held, steps, tolerance)
        else:
            require_dense_memory(torch.Size((*covariance.shape[:-1], size)), rows.mean.device)
            columns = covariance[..., :, :size].to_dense().double()
            if rows.likelihood is None:
                mean, score = _gaussian(covariance, columns, fitted, held)
                return mean.to(dtype), score.to(dtype)
            departure, surrogate = self._dense(columns, fitted, held, steps, tolerance)
        # The surrogate carries the gradient through the fit, and the loss that in the held-out prior means.
        score = (surrogate - surrogate.detach()) - held.loss(departure)
        total = held.weight.sum(-1)
        return (held.mean + departure).to(dtype), (score / torch.where(total > 0, total, 1)).to(dtype)

    @staticmethod
    def _dense(
        columns: Tensor, fitted: Observations, held: Observations, steps: int, tolerance: float | None
    ) -> tuple[Tensor, Tensor]:
        """Differentiate `r K_* a - v (K a + mean)`, for the score's slope r and `(K + W^-1) v = K_*^T r`."""
        size = columns.shape[-1]
        fit = fit_dense(columns[..., :size, :], fitted, steps, tolerance)
        latent = _apply(columns, fit.alpha)
        departure = latent[..., size:].detach()
        with torch.no_grad():
            slope = held.derivatives(departure)[0]
            adjoint = solve(fit.factor, fit.root, _apply(columns[..., size:, :].mT, slope))
        return departure, (slope * latent[..., size:]).sum(-1) - (
            adjoint * (latent[..., :size] + fitted.mean)
        ).sum(-1)

    def _iterative(
        self,
        covariance: LinearOperator,
        fitted: Observations,
        held: Observations,
        steps: int,
        tolerance: float | None,
    ) -> tuple[Tensor, Tensor]:
        """The same gradient on the tables: in a log prior variance it is `theta` times its adjoint."""
        size, operator = fitted.mean.shape[-1], low_order_operator(covariance)
        variances = operator.variances()
        design, held_design = operator.design(slice(size)), operator.design(slice(size, None))
        with torch.no_grad():
            rows = LocalRows(design, fitted)
            solver = TableSolver(rows, operator.tree, variances, tolerance)
            self._last = operator.terms, solver.fit(steps, self._start(operator.terms, variances))
            departure = held_design.evaluate(solver.totals(solver.theta))
            slope = held.derivatives(departure)[0]
            adjoint, correction = solver.solve(solver.pull_back(held_design.moments(slope)), solver.tolerance)
            # A term of small variance hardly counts in the solvers' norms; the corrections make it exact.
            log_gradient = (solver.theta + solver.correction) * (adjoint + correction)
        floor = torch.finfo(variances.dtype).tiny ** 0.5
        surrogate = (log_gradient * variances / variances.detach().clamp_min(floor)).sum()
        if fitted.mean.requires_grad or operator.left.requires_grad:
            shift = design.evaluate(solver.totals(adjoint))
            push = rows.curvature * shift.detach()
            surrogate = surrogate - push @ fitted.mean
            if operator.left.requires_grad:  # a learned basis, or a network before the kernel
                totals = solver.totals(solver.theta)
                surrogate = surrogate + slope @ held_design.evaluate(totals)
                surrogate = surrogate + rows.alpha @ shift - push @ design.evaluate(totals)
        return departure, surrogate

    def _start(self, terms: Terms, variances: Tensor) -> Tensor | None:
        if self._last is None:
            return None
        last_terms, table = self._last
        alike = (table.shape, table.dtype, table.device) == (
            variances.shape,
            variances.dtype,
            variances.device,
        )
        return table if alike and last_terms.same_as(terms) else None
