"""What training sets beside the kernel's terms: the mean, the outer scale and the likelihood's parameters."""

from dataclasses import replace
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.means import ConstantMean, LinearMean
from torch import Tensor

from ..inference.iterative import TableSolver
from ..inference.prediction import prior_of
from ..inference.profiled import rows_for_mode
from ..kernels.structure import Structure
from ..likelihoods.parameters import learn
from ..operators import Design
from . import constants as c
from .state import Problem

_STOCK_FLOOR = 1e-4  # GPyTorch's least noise, which is meant for targets with a variance of one
_SMALL_SCALE = 0.1  # of targets for which that floor would hide a good part of the signal
_MOST_UPDATES, _SETTLED = 20, 1e-3  # of a likelihood's parameters, and the relative change that ends them


def _level(mean: ConstantMean | LinearMean) -> Tensor:
    return (mean.constant if isinstance(mean, ConstantMean) else mean.bias).clone()


def reset_mean(model: Any) -> ConstantMean | LinearMean | None:
    """Zero the free parameters of the model's stock means, and return one whose constant shifts every row.

    A `LinearMean` starts with random weights, and the kernel has linear terms of its own.
    """
    for module in model.modules():
        if isinstance(module, LinearMean) and module.weights.requires_grad:
            module.weights.zero_()
    for module in model.modules():
        if not isinstance(module, ConstantMean | LinearMean):
            continue
        raw = module.raw_constant if isinstance(module, ConstantMean) else module.bias
        if raw is None or not raw.requires_grad or raw.numel() > 1:
            continue
        kept, seen = raw.clone(), []
        for value in (1, 0):
            raw.fill_(value)
            seen.append((prior_of(model)(*model.train_inputs).mean.clone(), _level(module)))
        (high, high_level), (low, low_level) = seen
        step = float(high_level - low_level)
        if torch.allclose(high, low + step, rtol=4 * torch.finfo(high.dtype).eps, atol=abs(step) / 100):
            return module
        raw.copy_(kept)
    return None


def shift_mean(mean: ConstantMean | LinearMean | None, shift: float) -> float:
    """Move the mean's constant as far as it may go, and return what is left of `shift`."""
    if mean is None:
        return shift
    wanted = float(_level(mean)) + shift
    if isinstance(mean, ConstantMean):
        learn(mean, "constant", wanted)
    else:
        mean.bias.fill_(wanted)
    return wanted - float(_level(mean))


def scale_noise_floor(likelihood: torch.nn.Module, scale: float) -> None:
    """Under targets of a small `scale`, lower GPyTorch's default floor on a free noise in proportion."""
    for noise in likelihood.modules():
        if scale < _SMALL_SCALE and isinstance(noise, HomoskedasticNoise) and noise.raw_noise.requires_grad:
            floor = noise.raw_noise_constraint
            if type(floor) is GreaterThan and abs(float(floor.lower_bound) / _STOCK_FLOOR - 1) < 1e-6:
                floor.lower_bound.mul_(scale**2)


def _free_values(likelihood: torch.nn.Module) -> list[Tensor]:
    return [raw.clone() for raw in likelihood.parameters() if raw.requires_grad]


def _has_settled(likelihood: torch.nn.Module, before: list[Tensor]) -> bool:
    pairs = zip(before, _free_values(likelihood), strict=True)
    return all(torch.allclose(old, new, _SETTLED, _SETTLED) for old, new in pairs)


def fit_constant(problem: Problem) -> tuple[Problem, float]:
    """Fit a constant and the likelihood's parameters. Return the rows centred on it, and the constant."""
    rows = problem.observations
    for _ in range(_MOST_UPDATES):
        before, shift = _free_values(rows.likelihood), rows.mean_shift()
        rows.likelihood.update(rows.statistics(shift), 0)
        if _has_settled(rows.likelihood, before):
            break
    return replace(problem, observations=replace(rows, mean=rows.mean + shift)), float(shift)


def refit_likelihood(problem: Problem, structure: Structure, design_effect: float) -> None:
    """Learn the likelihood's parameters under a kernel whose variances are not those of the last round."""
    rows, terms, table = problem.observations, structure.terms, None
    if not _free_values(rows.likelihood):
        return
    design = Design(terms, structure.anova.bases(problem.x.T, terms.functions), problem.tiling)
    variances = structure.variances().to(design.values)
    for _ in range(_MOST_UPDATES):
        before, local = _free_values(rows.likelihood), rows_for_mode(design, rows.tempered(design_effect))
        solver = TableSolver(local, problem.tree, variances, c.MODE_TOLERANCE)
        table = solver.fit(problem.max_steps, table)
        degrees = solver.precision.total_degrees()
        rows.likelihood.update(rows.statistics(design.evaluate(problem.tree.down(table))), float(degrees))
        if _has_settled(rows.likelihood, before):
            break
