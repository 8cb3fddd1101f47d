"""Posteriors of many variances under a prior that is itself learned from all of them.

The prior on a log variance is a spike at nothing and a Student-t slab. The spike's mass and the slab's
centre and width are averaged over a grid, weighted by their evidence. Sparse strong signals thus give a
heavy spike, and many weak ones a narrow slab, with no setting to choose.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_DF = 6  # of the slab
_FIRST_SIZE, _LEAST_SIZE = 0.7, 0.1  # of a step, as a share of the one proposed
_CUT, _RECOVERY = 0.5, 1.2


def pooled_posterior(
    evidence: Tensor, grid: Tensor, centres: Tensor, widths: Sequence[float], spikes: Sequence[float]
) -> Tensor:
    """Each unit's posterior (`U x G`) over a grid of log variances, whose first point is the spike.

    Args:
        evidence: Each unit's log evidence along the grid, `U x G`.
        grid: Ascending log variances, `G`.
        centres: The slab's candidate centres.
        widths: Its candidate scales.
        spikes: The spike's candidate masses.
    """
    distance = (grid[1:] - centres[:, None, None]) / grid.new_tensor(widths)[:, None]
    slabs = torch.softmax(-(_DF + 1) / 2 * torch.log1p(distance**2 / _DF), dim=-1).flatten(0, 1)
    priors = torch.cat(
        [torch.nn.functional.pad(slabs * (1 - mass), (1, 0), value=mass) for mass in spikes]
    ).double()
    likelihood = torch.softmax(evidence.double(), dim=1)
    marginal = (likelihood @ priors.T).clamp_min(1e-300)
    weight = torch.softmax(marginal.log().sum(0), dim=0)
    return (likelihood * ((weight / marginal) @ priors)).to(evidence.dtype)


def matching_point(degrees: Tensor, target: Tensor, grid: Tensor) -> Tensor:
    """Where along `grid` each rising curve (`G x U`) of degrees of freedom reaches its `target` (`U`).

    The single variance found this way shrinks an effect as much as the whole posterior does on average.
    """
    above = (degrees < target).sum(0).clamp(1, len(grid) - 1)
    low, high = (degrees.gather(0, i[None])[0].clamp_min(1e-30).log() for i in (above - 1, above))
    share = ((target.clamp_min(1e-30).log() - low) / (high - low).clamp_min(1e-6)).clamp(0, 1)
    return torch.lerp(grid[above - 1], grid[above], share)


class Damping:
    """Step sizes for updates made in parallel: one that reverses is cut, one that goes on recovers."""

    def __init__(self) -> None:
        self._state: dict[str, tuple[Tensor, Tensor]] = {}

    def __call__(self, name: str, step: Tensor) -> Tensor:
        size, last = self._state.get(name, (torch.full_like(step, _FIRST_SIZE), torch.zeros_like(step)))
        turn = step * last
        size = torch.where(turn < 0, size * _CUT, torch.where(turn > 0, size * _RECOVERY, size))
        size = size.clamp(_LEAST_SIZE, 1)
        self._state[name] = size, step
        return size * step
