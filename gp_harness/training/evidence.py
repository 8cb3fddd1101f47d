"""`fit_by_evidence`: from a GPyTorch model to the rounds of training, and back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from torch import Tensor
from tqdm import tqdm

from .._memory import require_memory
from ..bases import KernelBasis
from ..bases.statistics import Role
from ..inference import LaplaceGP
from ..inference.newton import MAX_NEWTON_STEPS
from ..inference.observations import Observations
from ..inference.prediction import prior_of
from ..inference.sampling import as_subjects, shuffled
from ..kernels.structure import Structure, StructuredKernel, kernel_of
from . import constants as c
from .functions import Functions
from .rounds import rounds
from .state import Problem
from .writing import allowed_orders, write_kernel

_TABLES_HELD = 60


def _refuse(reason: str) -> ValueError:
    return ValueError(
        f"fit_by_evidence cannot train this model: {reason} Train it by gradient steps on LeaveMOutCV instead."
    )


def _read_model(model: Any) -> tuple[StructuredKernel, Any, Observations]:
    """The model's kernel, its prior covariance on the training rows, and their observations."""
    if getattr(model, "train_inputs", None) is None or getattr(model, "train_targets", None) is None:
        raise _refuse(f"it needs a LaplaceGP or an ExactGP with training data, got {type(model).__name__}.")
    prior = prior_of(model)(*model.train_inputs)
    covariance = prior.lazy_covariance_matrix
    if prior.batch_shape or prior.mean.dim() > 1:
        raise _refuse("it is a batch of models, or has several outputs.")
    found = kernel_of(covariance)
    if found is None:
        raise _refuse(
            "its covariance must be one HarnessKernel or FunctionalAnovaKernel, alone or in a ScaleKernel, "
            "whose forward is not overridden; not a sum or product with another kernel."
        )
    rows = Observations.of(model.likelihood, model, prior, model.train_targets)
    if rows.mean.dim() > 1:
        raise _refuse("its targets or its likelihood are a batch.")
    if not rows.mean.isfinite().all():
        raise ValueError("The model's mean is not finite on its training rows. Check them for NaN.")
    return found[0], covariance, rows.fixed()


def round_rows(functions: int) -> int:
    """How many rows a round takes, of a table with this many basis functions."""
    return int(min(c.ROUND_ROWS[1], max(c.ROUND_ROWS[0], c.ROUND_VALUES / (1 + functions))))


def read_problem(
    structure: Structure, x: Tensor, rows: Observations, subjects: Tensor | None, seed: int
) -> Problem:
    """The rows of a round: all of them, or a seeded sample of whole subjects."""
    functions, nodes, subject = len(structure.anova.bases.column), len(structure.tree), as_subjects(subjects)
    order, most = shuffled(len(x), subject, torch.Generator().manual_seed(seed))[0], round_rows(functions)
    terms = min(c.MOST_TERMS, c.USUAL_TERMS + functions)
    require_memory(
        4
        * (
            min(len(x), most) * (3 * functions + terms * (2 + 2 * len(structure.crossed)))
            + _TABLES_HELD * nodes * terms
        ),
        x.device,
        f"Training on {functions:,} basis functions and {nodes - 1:,} groups",
        "Use coarser groups, or leave out wide categories (column_kinds={name: 'ignore'}).",
    )
    if len(x) > most:
        used = order[:most].sort().values
        x, rows, subject = (
            x[used.to(x.device)],
            rows[used.to(x.device)],
            None if subject is None else subject[used],
        )
    tree, node, *_ = structure.locate(x, x)
    if len(tree) > nodes:
        raise ValueError(
            "The training rows hold groups that the kernel does not know. Build it with from_data on all of them."
        )
    covariates = x[:, list(structure.covariate_dims)].T.to(structure.anova.raw_eta).contiguous()
    subject = None if subject is None else subject.to(x.device)
    return Problem(
        covariates,
        rows,
        subject,
        tree,
        node,
        rows.latent_scale(),
        allowed_orders(structure),
        MAX_NEWTON_STEPS,
    )


def read_functions(structure: Structure, problem: Problem) -> Functions:
    """The kernel's own basis functions at the rows, without the cuts of any earlier training."""
    bases = structure.anova.bases
    own = (bases.role < Role.STEP).nonzero()[:, 0]
    values = bases(problem.x.T, own).T.float().contiguous()
    unordered = isinstance(bases.basis, KernelBasis)  # its functions are not sorted by smoothness
    role = bases.role[own]
    pairable = bases.interacting(
        None if unordered else structure.anova.interaction_functions or c.PAIR_FUNCTIONS
    )
    # Of two levels, one says it all.
    values *= bases.interacting(len(own))[own, None]
    square, nothing = values.square().mean(1), values.new_zeros(len(own))
    rank = bases.rank[own] * (role == Role.SMOOTH) * (not unordered)
    level = nothing.double()
    return Functions(
        values, bases.column[own], role, rank, pairable[own] & (square > 0), square, level, level, nothing
    )


def _free_constant(model: Any) -> ConstantMean | None:
    """The model's constant mean, if it may be learned and is all of its mean."""
    mean = getattr(model, "mean_module", None)
    if not isinstance(mean, ConstantMean) or not mean.raw_constant.requires_grad:
        return None
    return mean if bool((prior_of(model)(*model.train_inputs).mean == mean.constant).all()) else None


def _set_within(module: Any, name: str, value: Tensor | float) -> None:
    """Set a stock GPyTorch hyperparameter as near to `value` as its constraint allows."""
    raw, constraint = getattr(module, f"raw_{name}"), getattr(module, f"raw_{name}_constraint", None)
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    if constraint is not None:
        low, high = constraint.lower_bound.to(raw), constraint.upper_bound.to(raw)
        inset = 1e-6 * (high - low).clamp_max(value.abs() + 1e-6)
        value = constraint.inverse_transform(value.maximum(low + inset).minimum(high - inset))
    if raw.requires_grad:
        raw.copy_(value)


@contextmanager
def _in_training(model: Any) -> Iterator[None]:
    """Put the model in training mode meanwhile, and its state back if that fails."""
    was_training, state = model.training, {name: t.clone() for name, t in model.state_dict().items()}
    design_effect = getattr(model, "design_effect", None)
    try:
        with torch.inference_mode(False), torch.no_grad():
            model.train()
            if isinstance(model, LaplaceGP):
                model.design_effect = 1.0
            yield
    except BaseException:
        torch.nn.Module.load_state_dict(model, state)
        if isinstance(model, LaplaceGP):
            model.design_effect = design_effect
        raise
    finally:
        model.train(was_training)


@torch.no_grad()
def first_design_effect(model: Any, subjects: Tensor | None, seed: int) -> float:
    """The design effect of the subjects, from the first fit of the main effects. The model stays as it is."""
    kernel, covariance, rows = _read_model(model)
    problem = read_problem(kernel.structure(), covariance.x1, rows, subjects, seed)
    if subjects is None:
        return 1.0
    return next(islice(rounds(problem, read_functions(kernel.structure(), problem)), 1, None))[
        0
    ].design_effect


def fit_by_evidence(
    model: Any, subjects: Tensor | None = None, seed: int = 0, verbose: bool = False
) -> list[dict[str, float]]:
    """Train a model in place, in time linear in its rows, as the estimators train theirs.

    It chooses the kernel's terms and sets their variances, and learns a constant mean and the likelihood's
    own parameters, such as a Gaussian's noise. Constraints and frozen parameters are kept. Priors stay
    registered but play no part: a prior that is learned from all the columns takes their place.

    Args:
        model: A `LaplaceGP`, an `ExactGP` or BoTorch's `SingleTaskGP`, whose covariance is a `HarnessKernel`
            or `FunctionalAnovaKernel`, alone or in a `ScaleKernel`. It stays in its mode, training or eval.
        subjects: Each row's subject (`n`). Repeated rows then do not pass for independent evidence.
        seed: Seeds the sample that the rounds take of a very large table. Nothing else is random.
        verbose: Show a progress bar.

    Returns:
        A record for each round: its `loss`, `degrees_of_freedom` and `open_columns`.
    """
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a LaplaceGP or an ExactGP, got {type(model).__name__}.")
    with _in_training(model):
        kernel, covariance, rows = _read_model(model)
        constant = _free_constant(model)
        shift = rows.mean_shift()
        rows = replace(rows, mean=rows.mean + shift)
        rows.likelihood.update(rows.statistics(0 * shift), 0)
        structure = kernel.structure()
        problem = read_problem(structure, covariance.x1, rows, subjects, seed)
        history = []
        with (
            tqdm(total=c.MOST_ROUNDS, desc="Training", disable=not verbose) as bar,
            torch.autocast(shift.device.type, enabled=False),
        ):
            for state, fit in rounds(problem, read_functions(structure, problem)):
                columns = len(state.terms().column.unique())
                history.append(
                    {
                        "loss": float(fit.loss),
                        "degrees_of_freedom": float(fit.degrees.sum()),
                        "open_columns": columns,
                    }
                )
                bar.set_postfix(loss=f"{history[-1]['loss']:.4f}", columns=columns, refresh=False)
                bar.update()
            bar.total = bar.n
        level = shift + fit.coefficients[0, 0] * problem.scale
        if constant is not None:
            wanted = constant.constant + level
            _set_within(constant, "constant", wanted)
            level = wanted - constant.constant
        if type(covariance.kernel) is ScaleKernel:
            _set_within(covariance.kernel, "outputscale", problem.scale**2)
        outer = kernel_of(covariance)
        assert outer is not None
        write_kernel(kernel, outer[1], float(level), problem, state, fit)
        if isinstance(model, LaplaceGP):
            model.design_effect = state.design_effect
        model.train_subjects = as_subjects(subjects)  # for the tests of `explain.discoveries`
    return history
