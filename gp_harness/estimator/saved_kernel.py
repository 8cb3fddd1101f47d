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


def _hyperparameters(kernel: HarnessKernel) -> list[tuple[str, Any, str]]:
    """Each one's name in the file, the kernel that has it, and its name there."""
    anova, groups = kernel.anova_kernel, kernel.group_kernel
    shared = [*(_GATES if anova.order_specific else _GATES[:1]), "eta"]
    found: list[tuple[str, Any, str]] = [(f"anova.{name}", anova, name) for name in (*shared, "decay")]
    if groups is not None:
        found += [*((f"groups.{name}", groups, name) for name in shared), ("groups.rho", kernel, "rho")]
    return found


def describe_kernel(kernel: HarnessKernel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The form and the values of a float64 kernel whose group columns come last."""
    anova, groups = kernel.anova_kernel, kernel.group_kernel
    assert type(anova.bases.basis) is CosineBasis, "another basis needs another version of the format"
    form = {
        "order": kernel.order,
        "order_specific": anova.order_specific,
        "num_functions": anova.bases.basis.num_functions,
        "interaction_functions": anova.interaction_functions,
        "group_order": None if groups is None else groups.order,
    }
    values = {f"basis.{name}": getattr(anova.bases, name) for name in _OF_COLUMNS + _OF_FUNCTIONS}
    values |= {key: getattr(owner, name) for key, owner, name in _hyperparameters(kernel)}
    if groups is not None:
        paths = [[*path, *[torch.nan] * (groups.num_levels - len(path))] for path in [(), *groups.paths]]
        values["groups.paths"] = anova.eta.new_tensor(paths)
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
        if form["group_order"] is None:
            kernel = HarnessKernel(anova)
        else:
            paths = values["groups.paths"]
            groups = HierarchicalGroupKernel(paths, form["group_order"], order_specific=specific)
            kernel = HarnessKernel(anova, groups, range(p, p + paths.shape[1]), heterogeneity_by_order=True)
        # With no transform a value comes back to the last bit.
        for _, owner, name in _hyperparameters(kernel):
            bounds = Interval(0.0, 1.0, transform=None) if name in _GATES else Positive(transform=None)
            owner.register_constraint(f"raw_{name}", bounds)
    kernel.double().requires_grad_(False)
    for key, owner, name in _hyperparameters(kernel):
        setattr(owner, name, values[key])
    for name in _OF_COLUMNS + _OF_FUNCTIONS:
        setattr(anova.bases, name, values[f"basis.{name}"])
    return kernel
