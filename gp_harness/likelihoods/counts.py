"""What the families with a log link share."""

import torch
from torch import Tensor

from .base import LogConcaveLikelihood

_LARGEST_LOG = 30.0  # far above any count, and its square is within float32
_LEAST_RATE = 1e-6  # the starting rate when every count is zero


def guarded_exp(latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`exp` and its first two derivatives. Far out it goes on as a parabola: convex, but finite."""
    below = latent.clamp_max(_LARGEST_LOG)
    bend, excess = below.exp(), latent - below
    return bend * (1 + excess + excess**2 / 2), bend * (1 + excess), bend


class CountLikelihood(LogConcaveLikelihood):
    """Counts whose mean is `exp(f)`."""

    def check_targets(self, y: Tensor) -> None:
        super().check_targets(y)
        y = y.double()
        if (wrong := (y < 0) | (y != y.round())).any():
            raise ValueError(
                f"Counts must be whole numbers, not negative, got {y[wrong][:3].tolist()}. For rates, "
                "give the counts as targets and the log of the exposure as the offset."
            )

    @torch.no_grad()
    def starting_mean(self, target: Tensor, weight: Tensor, offset: Tensor) -> Tensor:
        """The constant at which the expected counts have the observed total."""
        share = weight.double() / weight.double().sum()
        rate = (share * target).sum().clamp_min(_LEAST_RATE)
        return (rate.log() - (offset + share.log()).logsumexp(-1)).to(offset)

    def _moments(self, mean: Tensor, variance: Tensor, dispersion: Tensor | float) -> tuple[Tensor, Tensor]:
        rate = (mean + variance / 2).exp()
        return rate, rate + rate**2 * (variance.expm1() + dispersion * variance.exp())
