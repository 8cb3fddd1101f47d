"""Driving gates to exact zeros from any training loop."""

import torch

from .gated import GatedKernel

_WARM_UP = 0.5  # interactions emerge late, so nothing closes in this share of the steps
_SETTLED = 0.9  # after this share the cut stays put, so that the open gates can settle
_SPARED = 0.5  # the cut stays below this share of the largest gate


class SparsitySchedule:
    """Raises the cut of every HARNESS kernel in a model, so that small gates become exactly zero.

    The cut is zero for the first half of the steps, and then rises evenly to `final_cut`. It never passes
    half of a kernel's largest gate.

    Args:
        module: A model or a kernel.
        num_steps: The length of training.
        final_cut: Gates start at 0.5, and those that end below this are closed.

    Example:
        After `optimizer.step()`, add `SparsitySchedule(model, num_steps).step(i)`.
    """

    def __init__(self, module: torch.nn.Module, num_steps: int, final_cut: float = 0.25) -> None:
        self.kernels = [kernel for kernel in module.modules() if isinstance(kernel, GatedKernel)]
        if not self.kernels:
            raise ValueError(f"{type(module).__name__} holds no HARNESS, ANOVA or group kernel.")
        if num_steps < 1 or not 0 <= final_cut < 1:
            raise ValueError(
                f"Expected num_steps >= 1 and 0 <= final_cut < 1, got {num_steps} and {final_cut}."
            )
        self.num_steps, self.final_cut, self._taken = num_steps, final_cut, 0

    @torch.no_grad()
    def step(self, index: int | None = None) -> None:
        """Set the cut for after step `index`, counted from 0; by default, the one after the last call's."""
        self._taken = self._taken + 1 if index is None else index + 1
        progress = min(1.0, (self._taken / self.num_steps - _WARM_UP) / (_SETTLED - _WARM_UP))
        if progress <= 0:
            return
        for kernel in self.kernels:
            if kernel.raw_kappa.numel() == 0:
                continue
            largest = kernel.constrained("kappa").amax(-1).min()
            if kernel.order_specific:
                largest = largest.minimum(kernel.constrained("tau").amax((-2, -1)).min())
            kernel.cut = max(kernel.cut, min(progress * self.final_cut, _SPARED * float(largest)))
