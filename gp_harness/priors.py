"""The prior that keeps many hyperparameters from overfitting."""

import torch
from gpytorch.priors import Prior
from torch import Tensor

_CENTRE_STEPS = 4
_CLOSED = 1e-20  # a value below this is a closed gate


class PooledPrior(Prior):
    """Pulls the logs of positive values towards their own centre, with Student-t tails.

    Where many columns matter a little, their gates stay together and the kernel acts like a ridge penalty.
    Where a few matter a lot, the tails let those go, and the centre sinks with the rest. Closed gates are
    left out. The density is improper, so it cannot be sampled.

    Args:
        scale: The typical distance of a log value from the centre.
        df: The degrees of freedom; fewer give heavier tails.
        strength: A factor on the log density.
        dim: The dimension along which values are pooled.
    """

    def __init__(self, scale: float, df: float, strength: float = 1.0, dim: int = -1) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, validate_args=False)
        self.scale, self.df, self.dim, self.strength = scale, df, dim, strength

    def __repr__(self) -> str:
        return f"PooledPrior(scale={self.scale}, df={self.df})"

    def log_prob(self, value: Tensor) -> Tensor:
        is_open = value > _CLOSED
        if value.numel() == 0:
            return value
        logs = value.clamp_min(_CLOSED).log()
        spread = self.df * self.scale**2
        with torch.no_grad():  # at the best centre, its own derivative does not count
            centre = (
                logs.masked_fill(~is_open, torch.nan).nanmedian(self.dim, keepdim=True).values.nan_to_num()
            )
            for _ in range(_CENTRE_STEPS):
                weight = is_open / (spread + (logs - centre) ** 2)
                centre = (weight * logs).sum(self.dim, keepdim=True) / weight.sum(
                    self.dim, keepdim=True
                ).clamp_min(_CLOSED)
        return -self.strength * (self.df + 1) / 2 * torch.log1p((logs - centre) ** 2 / spread) * is_open
