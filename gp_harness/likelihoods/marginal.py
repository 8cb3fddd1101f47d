"""The distribution of an outcome whose latent value is Gaussian."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from .quadrature import average


class Marginal(Distribution):
    """Each row's outcome under a `LogConcaveLikelihood`. Only `sample` is random."""

    def __init__(self, likelihood: Any, mean: Tensor, variance: Tensor) -> None:
        self.likelihood = likelihood
        self.latent_mean, self.latent_variance = torch.broadcast_tensors(mean, variance)
        super().__init__(self.latent_mean.shape, validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, Any]:
        return {}

    @property
    def mean(self) -> Tensor:
        return self.likelihood.moments(self.latent_mean, self.latent_variance)[0]

    @property
    def variance(self) -> Tensor:
        return self.likelihood.moments(self.latent_mean, self.latent_variance)[1]

    def log_prob(self, value: Tensor) -> Tensor:
        target = self.likelihood.as_target(torch.as_tensor(value), self.latent_mean)
        return self.likelihood.log_average(self.latent_mean, self.latent_variance, target)

    def cdf(self, value: Tensor) -> Tensor:
        return average(lambda f: self.likelihood(f).cdf(value), self.latent_mean, self.latent_variance)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = Normal(self.latent_mean, self.latent_variance.sqrt(), validate_args=False)
        return self.likelihood(latent.sample(sample_shape)).sample()
