"""The default prior, and the one that keeps many hyperparameters from overfitting."""

from collections.abc import Sequence

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Gamma, constraints

_CENTRE_STEPS = 4
_CLOSED = 1e-20  # a value below this is a closed gate
_BISECTIONS = 60


def positive_range(constraint: Interval, like: Tensor) -> tuple[Tensor, Tensor]:
    """The part of a constraint's range that is not negative, where scales and gates have their meaning."""
    return constraint.lower_bound.to(like).clamp_min(0), constraint.upper_bound.to(like)


class ConstrainedGammaPrior(Prior):
    """A gamma distribution truncated to the range of `constraint`. Its state dict is a `GammaPrior`'s."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    concentration: Tensor
    rate: Tensor

    def __init__(self, concentration: Tensor | float, rate: Tensor | float, constraint: Interval) -> None:
        torch.nn.Module.__init__(self)
        torch.distributions.Distribution.__init__(self, torch.as_tensor(rate).shape, validate_args=False)
        self.register_buffer("concentration", torch.as_tensor(concentration))
        self.register_buffer("rate", torch.as_tensor(rate))
        self.follow(constraint)

    def __repr__(self) -> str:
        return f"ConstrainedGammaPrior({self.concentration}, {self.rate}, {self._constraint[0]})"

    def follow(self, constraint: Interval) -> None:
        """Take the support from `constraint` from now on."""
        self._constraint = (constraint,)  # not a submodule: it belongs to the kernel

    def _range(self) -> tuple[Tensor, Tensor]:
        return positive_range(self._constraint[0], self.rate)

    def _above(self, value: Tensor, power: int = 0) -> Tensor:
        return torch.special.gammaincc(self.concentration + power, self.rate * value)

    def _mass(self, power: int = 0) -> Tensor:
        """What lies within the range, of the gamma whose concentration is higher by `power`."""
        low, high = self._range()
        return (self._above(low, power) - self._above(high, power)).clamp_min(torch.finfo(low.dtype).tiny)

    @property
    def mean(self) -> Tensor:
        return self.concentration / self.rate * self._mass(1) / self._mass()

    @property
    def variance(self) -> Tensor:
        return self.mean * ((self.concentration + 1) / self.rate * self._mass(2) / self._mass(1) - self.mean)

    @property
    def mode(self) -> Tensor:
        return ((self.concentration - 1) / self.rate).clamp(*self._range())

    @property
    def support(self) -> constraints.Constraint:
        low, high = self._range()
        return constraints.interval(low, high) if high.isfinite().all() else constraints.greater_than_eq(low)

    def expand(self, batch_shape: Sequence[int]) -> "ConstrainedGammaPrior":
        parameters = (self.concentration.expand(batch_shape), self.rate.expand(batch_shape))
        return ConstrainedGammaPrior(*parameters, self._constraint[0])

    def log_prob(self, value: Tensor) -> Tensor:
        return Gamma(self.concentration, self.rate, validate_args=False).log_prob(value) - self._mass().log()

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Invert the distribution function by bisection."""
        low, high = self._range()
        high = high.minimum(low + (2 * self.concentration + 50) / self.rate)  # no mass lies beyond
        share = torch.rand((*sample_shape, *self.batch_shape), dtype=low.dtype, device=low.device)
        target = torch.lerp(self._above(low), self._above(high), share)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self._above(middle) > target
            low, high = torch.where(is_short, middle, low), torch.where(is_short, high, middle)
        return high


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
