"""The kernel in a model file: its form, and its values under the format's own names.

A state dict would tie the file to today's attribute names, constraints and priors, and to the form that
training chooses. These values mean the same whatever a later release does about those.
"""

from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from torch import Tensor

from ..bases import CosineBasis
from ..kernels import FunctionalAnovaKernel, HarnessKernel, HierarchicalGroupKernel

_OF_COLUMNS = ("knots", "positions", "stepped", "centre", "mixing")
_OF_FUNCTIONS = ("role", "column", "rank", "level", "share", "scale", "profile")
_GATES = ("kappa", "tau")
_OF_SELECTION = ("products", "profile", "widening", "idle", "omitted")


def _factors(kernel: HarnessKernel) -> dict[str, HierarchicalGroupKernel]:
    """The group kernels by their names in the file."""
    nested = {} if kernel.group_kernel is None else {"groups": kernel.group_kernel}
    return nested | {f"crossed.{k}": part for k, part in enumerate(kernel.crossed_kernels)}


def _hyperparameters(kernel: HarnessKernel) -> list[tuple[str, Any, str]]:
    """Each one's name in the file, the kernel that has it, and its name there."""
    anova, factors = kernel.anova_kernel, _factors(kernel)
    shared = [*(_GATES if anova.order_specific else _GATES[:1]), "eta"]
    found: list[tuple[str, Any, str]] = [(f"anova.{name}", anova, name) for name in (*shared, "decay")]
    found += [(f"{prefix}.{name}", part, name) for prefix, part in factors.items() for name in shared]
    return [*found, ("groups.rho", kernel, "rho")] if factors else found


def describe_kernel(kernel: HarnessKernel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The form and values of a float64 kernel whose inputs end in the nested, then the crossed, groups."""
    anova, groups = kernel.anova_kernel, kernel.group_kernel
    assert type(anova.bases.basis) is CosineBasis, "another basis needs another version of the format"
    form: dict[str, Any] = {
        "order": kernel.order,
        "order_specific": anova.order_specific,
        "num_functions": anova.bases.basis.num_functions,
        "interaction_functions": anova.interaction_functions,
        "group_order": None if groups is None else groups.order,
    }
    values = {f"basis.{name}": getattr(anova.bases, name) for name in _OF_COLUMNS + _OF_FUNCTIONS}
    values |= {key: getattr(owner, name) for key, owner, name in _hyperparameters(kernel)}
    for prefix, part in _factors(kernel).items():
        paths = [[*path, *[torch.nan] * (part.num_levels - len(path))] for path in [(), *part.paths]]
        values[f"{prefix}.paths"] = anova.eta.new_tensor(paths)
    if kernel.crossed_dims:
        form["num_crossed"] = len(kernel.crossed_dims)
    if anova.selection.is_made:
        values |= {f"selection.{name}": getattr(anova.selection, name) for name in _OF_SELECTION}
    return form, values


def restore_kernel(form: Mapping[str, Any], values: Mapping[str, Tensor]) -> HarnessKernel:
    """The frozen float64 kernel that `describe_kernel` described, on the CPU."""
    p, specific = len(values["basis.knots"]), form["order_specific"]
    with torch.device("cpu"):
        anova = FunctionalAnovaKernel(
            p,
            form["order"],
            basis=CosineBasis(form["num_functions"]),
            interaction_functions=form["interaction_functions"],
            order_specific=specific,
        )
        groups, end = None, p
        if form["group_order"] is not None:
            groups = HierarchicalGroupKernel(
                values["groups.paths"], form["group_order"], order_specific=specific
            )
            end += groups.num_levels
        crossed = [
            HierarchicalGroupKernel(values[f"crossed.{k}.paths"], 1, order_specific=specific)
            for k in range(form.get("num_crossed", 0))
        ]
        kernel = HarnessKernel(
            anova,
            groups,
            range(p, end),
            heterogeneity_by_order=True,
            crossed_kernels=crossed,
            crossed_dims=range(end, end + len(crossed)),
        )
        # With no transform a value comes back to the last bit.
        for _, owner, name in _hyperparameters(kernel):
            bounds = Interval(0.0, 1.0, transform=None) if name in _GATES else Positive(transform=None)
            owner.register_constraint(f"raw_{name}", bounds)
    kernel.double().requires_grad_(False)
    for key, owner, name in _hyperparameters(kernel):
        setattr(owner, name, values[key])
    for name in _OF_COLUMNS + _OF_FUNCTIONS:
        setattr(anova.bases, name, values[f"basis.{name}"])
    if "selection.profile" in values:
        anova.selection.functions = values["terms.functions"]
        for name in _OF_SELECTION:
            setattr(anova.selection, name, values[f"selection.{name}"])
    return kernel
