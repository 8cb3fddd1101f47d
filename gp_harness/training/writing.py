"""Giving a kernel the variances that training found.

The gates take the sizes: of each column at each order, and of each group. The selection's profile takes the
rest. Where a constraint or a frozen parameter keeps a gate from its size, the variances change with it.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import HarnessKernel
from ..kernels.base import BaseKernel
from ..kernels.gated import GatedKernel
from ..kernels.structure import Structure, StructuredKernel
from ..operators import Terms
from .candidates import Pool
from .state import Fit, Problem, State

_LARGEST_GATE = 0.9  # short of its bound, where later gradient steps can still move it
_INSIDE = 1e-6  # a value that meets a bound is kept this share within it
_DECAYS = (0.2, 3.0)
_MOST_WIDENING = 100.0  # in units of one over a coefficient's information
_TINY = 1e-30


def allowed_orders(structure: Structure) -> Tensor:
    """Whether each column may act at orders one, two and three (`p x 3`): no gate of its is held at zero."""
    anova = structure.anova
    allowed = (anova.reach("kappa")[1][:, None] > 0) & (anova.reach("eta")[1][1:] > 0)
    if anova.order_specific:
        allowed &= anova.reach("tau")[1] > 0
    return pad(allowed, (0, 2))[:, :3]


def _set(kernel: BaseKernel, name: str, value: Tensor) -> Tensor:
    """Set a hyperparameter as near to `value` as it may go, and return what it then is."""
    low, high = kernel.reach(name)
    if getattr(kernel, f"raw_{name}").requires_grad:
        setattr(kernel, name, value.to(low).maximum(low * (1 + _INSIDE)).minimum(high * (1 - _INSIDE)))
    return getattr(kernel, name).double()


def _room(kernel: GatedKernel, name: str) -> Tensor:
    """The largest value that a gate is meant to take."""
    low, high = kernel.reach(name)
    return torch.lerp(low, high.minimum(low + 1), _LARGEST_GATE).double()


def _write_gates(kernel: GatedKernel, first: float, sd: Tensor) -> Tensor:
    """Make `eta_0` equal `first`, and `eta_q^(1/q) kappa_j tau_jq` equal `sd` (`size x order`).

    Returns what each item's variance at each order then is, over what it was meant to be.
    """
    orders = torch.arange(1, kernel.order + 1, device=sd.device)
    if not kernel.order_specific:  # one gate serves every order, so the profile makes up the difference
        unit = sd.amax(0) if len(sd) else sd.sum(0)
        sd = (sd / unit.clamp_min(_TINY)).amax(1, keepdim=True) * unit
    tau_room = _room(kernel, "tau") if kernel.order_specific else torch.ones_like(sd)
    room = (_room(kernel, "kappa")[:, None] * tau_room).clamp_min(_TINY)
    unit = pad(sd / room, (0, 0, 0, 1)).amax(0)
    if not any(
        raw.requires_grad
        for name, raw in kernel.named_parameters(recurse=False)
        if name[4:] in ("kappa", "tau")
    ):
        unit = (sd.square().sum(0) / (room.square() * (sd > 0)).sum(0).clamp_min(_TINY)).sqrt()
    eta = torch.where(unit > 0, unit**orders, kernel.eta[1:])
    unit = _set(kernel, "eta", pad(eta, (1, 0), value=first))[1:] ** (1 / orders)
    wanted = sd / unit.clamp_min(_TINY)
    kappa = _set(kernel, "kappa", (wanted / tau_room.clamp_min(_TINY)).amax(1))
    if kernel.order_specific:
        _set(kernel, "tau", wanted / kappa[:, None].clamp_min(_TINY))
    return torch.where(sd > 0, kernel.gate_weights() / wanted.clamp_min(_TINY) ** 2, 1)


def _column_sds(terms: Terms, size: Tensor, columns: int, orders: int) -> Tensor:
    """A factor for each column at each order (`p x orders`) whose products go with the terms' `size` (`D`)."""
    total = size.new_zeros(columns + 1, max(3, orders) + 1)
    for column in terms.columns.T:
        total.index_put_((column, terms.order), size, accumulate=True)
    total, order = total[:-1, 1 : orders + 1], torch.arange(1, orders + 1, device=size.device)
    whole = (total.sum(0) / order).clamp_min(_TINY)
    return (total / order / whole * whole ** (1 / order)).sqrt()


def _write_groups(kernel: StructuredKernel, terms: Terms, size: Tensor, root: Tensor) -> Tensor:
    """Set the groups' gates from the terms' sizes at each node (`N x D`); return the same ratios (`N x D`)."""
    structure, ratio = kernel.structure(), torch.ones_like(size)
    if len(size) == 1:
        return ratio
    own = size[1:].sum(1) / root.sum()
    if isinstance(kernel, HarnessKernel) and kernel.heterogeneity_by_order:
        by_order = size.new_zeros(2, kernel.order + 1).index_add_(
            1, terms.order, torch.stack([size[1:].mean(0), root])
        )
        rho = torch.where(
            by_order[1] > 0, by_order[0] / by_order[1] / own.mean().clamp_min(_TINY), 1
        ).clamp_min(1e-12)
        ratio[1:] = (_set(kernel, "rho", rho.sqrt()) ** 2 / rho)[terms.order]
    parts = [part for part in (structure.nested, *structure.crossed) if part is not None]
    counts = [len(part.tree) - 1 for part in parts]
    for part, variance, rows in zip(parts, own.split(counts), ratio[1:].split(counts), strict=True):
        rows *= _write_gates(part, 1.0, pad(variance.sqrt()[:, None], (0, part.order - 1)))[:, :1]
    return ratio


def _write_selection(structure: Structure, state: State) -> Terms:
    """List the active terms, after adding the cuts among them to the bases."""
    terms, functions, anova = state.terms(), state.functions, structure.anova
    is_cut = functions.is_cut[terms.functions]
    cuts, own = terms.functions[is_cut], int((~functions.is_cut).sum())
    anova.bases.set_cuts(
        functions.role[cuts], functions.column[cuts], functions.level[cuts], functions.share[cuts]
    )
    selection = anova.selection
    selection.functions = torch.cat(
        [terms.functions[~is_cut], own + torch.arange(len(cuts), device=cuts.device)]
    )
    selection.products = terms.products
    return selection.terms(anova.bases.column)


def _write_doubt(structure: Structure, state: State, fit: Fit, scale: float) -> None:
    """Record what intervals need: how unsure each variance is, and what the terms left out may amount to."""
    terms, selection, like = state.candidates, structure.anova.selection, structure.anova.raw_eta
    variance, information = terms.variance[:, 0], terms.information[:, 0].clamp_min(1e-12)
    wide = 1 / (1 / terms.doubt.clamp_min(_TINY) - information).maximum(information / _MOST_WIDENING)
    widening = (wide / variance.clamp_min(_TINY)).clamp(1, 1e12).index_fill(0, state.active[:1], 1)
    selection.widening = widening[state.active].to(like)
    square = (terms.doubt + terms.mean_square[:, 0]) * ~terms.active
    mains = (terms.pool == Pool.MAIN) | (terms.pool == Pool.MISSING)
    idle = square.new_zeros(len(structure.anova.bases.column)).index_copy_(
        0, terms.factors[mains, 0], square[mains]
    )
    selection.idle = idle.to(like) * scale**2
    selection.omitted = (square @ information / fit.weight.sum())[None].to(like) * scale**2


@torch.no_grad()
def write_kernel(
    kernel: StructuredKernel, outer: Tensor | float, level: float, problem: Problem, state: State, fit: Fit
) -> None:
    """Give `kernel`, which stands inside a factor `outer`, the terms and variances of a trained state."""
    structure, anova = kernel.structure(), kernel.structure().anova
    terms = _write_selection(structure, state)
    _write_doubt(structure, state, fit, problem.scale)
    variance = state.variances(problem.tree).double()
    variance[0, 0] = 1 + (level / problem.scale) ** 2
    variance *= problem.scale**2 / outer
    size = variance * state.layout.size[state.active]
    root = size[0] + size[1:].sum(0) / max(1, len(size) - 1)
    sd = _column_sds(terms, root, anova.num_dims, anova.order)
    by_column = pad(_write_gates(anova, float(variance[0, 0].sqrt()), sd), (0, 0, 0, 1), value=1.0)
    ratio = by_column[terms.columns, (terms.order - 1).clamp_min(0)[:, None]].prod(1)
    ratio[0] = anova.eta[0] ** 2 / variance[0, 0]
    _write_decay(structure, terms, root)
    ratio = ratio * _write_groups(kernel, terms, size, root)
    structure, nobody = kernel.structure(), anova.raw_eta.new_zeros(0, kernel.num_dims)
    gates = structure.gate_variances(terms, structure.locate(nobody, nobody)[3]).double()
    anova.selection.profile = torch.where(gates > 0, variance * ratio / gates, 0).to(anova.raw_eta)


def _write_decay(structure: Structure, terms: Terms, size: Tensor) -> None:
    """Set each column's decay to the rate at which its main effect's variance falls, on average."""
    anova, size = structure.anova, size[1 : 1 + len(terms.functions)]
    rank = anova.bases.rank[terms.functions] * (anova.bases.role[terms.functions] == 0)
    sums = size.new_zeros(2, anova.num_dims).index_add_(1, terms.column, torch.stack([size, size * rank]))
    rate = torch.log1p(sums[0] / sums[1].clamp_min(_TINY)).clamp(*_DECAYS)
    _set(anova, "decay", torch.cat([rate[:, None].to(anova.raw_decay), anova.decay[:, 1:]], dim=1))
