"""The Bernoulli likelihood with the logit link."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn.functional import logsigmoid

from .base import LogConcaveLikelihood

_STEP = 0.25  # of the trapezoid rule, which converges geometrically for these smooth integrands
_REACH = 36.0  # the logistic density is negligible beyond this


def as_labels(y: Tensor) -> Tensor:
    """Labels 0/1, -1/+1 or booleans, as a boolean tensor."""
    positive = y == 1
    if y.dtype != torch.bool and not ((positive | (y == 0)).all() or (positive | (y == -1)).all()):
        raise ValueError(f"Labels must be 0/1 or -1/+1, got the values {y.unique()[:6].tolist()}.")
    return positive


def _log_mean_sigmoid(mean: Tensor, variance: Tensor) -> Tensor:
    """`log E sigmoid(f)` for Gaussian f, which is `log P(f + e > 0)` for logistic e.

    The sum runs over whichever of f and e is narrower, so that the other varies slowly along the grid.
    """
    grid = torch.arange(-_REACH, _REACH + _STEP, 2 * _STEP, dtype=mean.dtype, device=mean.device)
    # sigmoid(f) = exp(f) sigmoid(-f) brings a far tail's mass back within the grid.
    far = mean < -variance / 2
    offset, mean = torch.where(far, mean + variance / 2, 0), torch.where(far, -mean - variance, mean)
    mean, sd = mean.unsqueeze(-1), variance.clamp_min(1e-30).sqrt().unsqueeze(-1)
    z = grid * (10 / _REACH)
    over_f = logsigmoid(mean + sd.clamp_max(3) * z) + torch.log_softmax(-(z**2) / 2, dim=0)
    density = torch.log_softmax(logsigmoid(grid) + logsigmoid(-grid), dim=0)
    over_e = torch.special.log_ndtr((mean + grid) / sd.clamp_min(3)) + density
    return offset + torch.where(sd < 3, over_f, over_e).logsumexp(-1).clamp_max(0)


class LaplaceBernoulliLikelihood(LogConcaveLikelihood):
    """`p(y = 1 | f) = 1 / (1 + exp(-f))`, for labels 0/1 or -1/+1.

    Use it with `LaplaceGP`, or with a variational model. Called on a latent distribution, it gives a
    `Bernoulli` whose `probs` average over the latent uncertainty, by a quadrature that is accurate at
    any variance.
    """

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> torch.distributions.Bernoulli:
        return torch.distributions.Bernoulli(logits=function_samples)

    def log_density(self, latent: Tensor, positive: Tensor) -> Tensor:
        """`log p(y | f)` for each row, given boolean labels."""
        return logsigmoid(torch.where(positive, latent, -latent))

    def derivatives(self, latent: Tensor, positive: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of `log_density` in f, and W, the negative of the second."""
        p, q = torch.sigmoid(latent), torch.sigmoid(-latent)
        return torch.where(positive, q, -p), p * q

    def largest_curvature(self, latent: Tensor, target: Tensor) -> Tensor:
        return torch.full_like(latent, 0.25)

    def check_targets(self, y: Tensor) -> None:
        as_labels(y)

    def as_target(self, y: Tensor, like: Tensor) -> Tensor:
        self._check_forward(like)
        return as_labels(y)

    @torch.no_grad()
    def starting_mean(self, target: Tensor, weight: Tensor, offset: Tensor) -> Tensor:
        rate = (weight * target).sum() / weight.sum()
        if 0 < rate < 1 and offset.min() < offset.max():
            return super().starting_mean(target, weight, offset)
        return torch.logit(rate, eps=1e-6) - offset.max()

    def _check_forward(self, like: Tensor) -> None:
        """The solvers never call `forward`, so a link changed there alone would be ignored."""
        if type(self).forward is LaplaceBernoulliLikelihood.forward:
            return
        latent = like.new_tensor([-2.0, 0.5])
        if not torch.allclose(
            self.forward(latent).probs, self.log_density(latent, latent < 1).exp(), atol=1e-4
        ):
            raise NotImplementedError(
                f"{type(self).__name__} changes the link in forward: define log_density and derivatives too."
            )

    def _check_logit(self, like: Tensor, methods: str) -> None:
        self._check_forward(like)
        if type(self).log_density is not LaplaceBernoulliLikelihood.log_density:
            raise NotImplementedError(f"A subclass that changes log_density must define {methods}.")

    def _log_probability(self, mean: Tensor, variance: Tensor) -> Tensor:
        self._check_logit(mean, "marginal and log_marginal")
        mean, variance = torch.broadcast_tensors(mean, variance)
        chunks = zip(mean.flatten().split(2**13), variance.flatten().split(2**13), strict=True)
        return torch.cat([_log_mean_sigmoid(*chunk) for chunk in chunks]).view_as(mean)

    def marginal(
        self, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> torch.distributions.Bernoulli:
        return torch.distributions.Bernoulli(
            probs=self._log_probability(function_dist.mean, function_dist.variance).exp()
        )

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        mean = function_dist.mean
        return self._log_probability(
            torch.where(as_labels(observations), mean, -mean), function_dist.variance
        )

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        self._check_logit(function_dist.mean, "expected_log_prob")
        # log sigmoid(f) = min(f, 0) smoothed by a logistic variable, and E min(f, 0) has a closed form.
        mean = torch.where(as_labels(observations), function_dist.mean, -function_dist.mean).unsqueeze(-1)
        sd = function_dist.variance.sqrt().unsqueeze(-1)
        grid = torch.arange(-_REACH / 2, _REACH / 2 + _STEP, 2 * _STEP, dtype=mean.dtype, device=mean.device)
        z = grid * (16 / _REACH)
        over_f = logsigmoid(mean + sd * z) * torch.softmax(-(z**2) / 2, dim=0)
        t = (mean + grid) / sd.clamp_min(3)
        hinge = sd * (t * torch.special.ndtr(-t) - torch.exp(-(t**2) / 2) / math.sqrt(2 * math.pi))
        over_e = hinge * torch.softmax(logsigmoid(grid) + logsigmoid(-grid), dim=0)
        return torch.where(sd < 3, over_f, over_e).sum(-1)
