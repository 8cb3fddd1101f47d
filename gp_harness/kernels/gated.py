"""The hyperparameters kappa, tau and eta, which the ANOVA and group kernels both have."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior
from torch import Tensor

from ..priors import ConstrainedGammaPrior
from .base import BaseKernel

START_GATE = 0.5


class _Cut(torch.nn.Module):
    """Holds the cut outside the kernel, whose own buffers GPyTorch treats as batched."""

    value: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("value", torch.zeros(()))


class GatedKernel(BaseKernel):
    """`eta_0^2 + sum_q eta_q^2 e_q((kappa_j tau_jq)^2 k_j)` over `size` gated items j.

    A gate is `max(s - cut, 0) / (1 - cut)`, where `s` is the constrained raw value. The default constraint
    gives `s = u^2 / (1 + u^2)` for `raw = log u^2`. Priors apply to `s`.
    """

    def __init__(
        self,
        size: int,
        order: int,
        *,
        order_specific: bool = True,
        kappa_prior: Prior | None = None,
        tau_prior: Prior | None = None,
        eta_prior: Prior | None = None,
        kappa_constraint: Interval | None = None,
        tau_constraint: Interval | None = None,
        eta_constraint: Interval | None = None,
        batch_shape: Sequence[int] | None = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        if isinstance(order, bool) or order != int(order) or order < 1:
            raise ValueError(f"order must be a whole number of at least 1, got {order!r}.")
        super().__init__(batch_shape=torch.Size(batch_shape or ()), active_dims=active_dims)
        self.order, self.order_specific = int(order), order_specific
        self.gate_cut = _Cut()
        gates: list[tuple[str, tuple[int, ...], Interval | None, Prior | None]]
        gates = [("kappa", (size,), kappa_constraint, kappa_prior)]
        if order_specific:
            gates.append(("tau", (size, self.order), tau_constraint, tau_prior))
        elif tau_prior is not None or tau_constraint is not None:
            raise ValueError("tau is fixed when order_specific=False: drop tau_prior and tau_constraint.")
        for name, shape, constraint, prior in gates:
            constraint = constraint or Interval(0.0, 1.0)
            prior = prior or ConstrainedGammaPrior(1.0, 1.0, constraint)
            self._add_hyperparameter(name, shape, constraint, prior)
            self._start_at(name, START_GATE)
        eta_constraint = eta_constraint or Positive()
        eta_prior = eta_prior or ConstrainedGammaPrior(1.0, 0.1, eta_constraint)
        self._add_hyperparameter("eta", (self.order + 1,), eta_constraint, eta_prior)

    def recorded_options(self) -> dict[str, Any]:
        return {"order": self.order}

    @property
    def _start_weight(self) -> float:
        """`(kappa tau)^2` at the default starting values."""
        return START_GATE ** (4 if self.order_specific else 2)

    @property
    def cut(self) -> float:
        """Gates at or below this level are exactly zero. It is part of the state dict."""
        return float(self.gate_cut.value)

    @cut.setter
    def cut(self, value: float) -> None:
        if not 0 <= value < 1:
            raise ValueError(f"cut must be at least 0 and below 1, got {value}.")
        self.gate_cut.value = torch.full_like(self.gate_cut.value, value)

    def _gate(self, name: str) -> Tensor:
        cut = self.gate_cut.value
        return torch.relu(self.constrained(name) - cut) / (1 - cut)

    def _set_gate(self, name: str, value: Tensor | float) -> None:
        cut = self.gate_cut.value
        value = torch.as_tensor(value, dtype=cut.dtype, device=cut.device)
        closed = getattr(self, f"raw_{name}_constraint").lower_bound.to(cut).clamp_min(0).minimum(cut)
        self._set_constrained(
            name, torch.where(value > 0, value + cut * (1 - value), value + closed * (value == 0))
        )

    @property
    def kappa(self) -> Tensor:
        """Each item's importance at every order, `... x size`."""
        return self._gate("kappa")

    @kappa.setter
    def kappa(self, value: Tensor | float) -> None:
        self._set_gate("kappa", value)

    @property
    def tau(self) -> Tensor:
        """Each item's importance at each order, `... x size x order`; ones if not order-specific."""
        if self.order_specific:
            return self._gate("tau")
        return self.raw_kappa.new_ones(*self.raw_kappa.shape, self.order)

    @tau.setter
    def tau(self, value: Tensor | float) -> None:
        if not self.order_specific:
            raise ValueError("tau is fixed at one because order_specific=False.")
        self._set_gate("tau", value)

    @property
    def eta(self) -> Tensor:
        """The scale of each order from zero up, `... x (order + 1)`."""
        return self.constrained("eta")

    @eta.setter
    def eta(self, value: Tensor | float) -> None:
        self._set_constrained("eta", value)

    def reach(self, name: str) -> tuple[Tensor, Tensor]:
        low, high = super().reach(name)
        if name not in ("kappa", "tau"):
            return low, high
        cut = self.gate_cut.value
        return (low - cut).clamp_min(0) / (1 - cut), (high - cut).clamp_min(0) / (1 - cut)

    def gate_weights(self) -> Tensor:
        """`(kappa tau)^2`, `... x size x order`."""
        return (self.kappa.unsqueeze(-1) * self.tau) ** 2
