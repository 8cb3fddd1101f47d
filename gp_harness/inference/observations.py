"""What the solvers need of the training targets, under either likelihood."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from torch import Tensor

from .likelihood import LaplaceBernoulliLikelihood, as_labels


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of `... x n` targets with their prior means and weights.

    With no `likelihood` the targets are Gaussian, and `weight` is the noise's precision.
    """

    target: Tensor
    mean: Tensor
    weight: Tensor
    likelihood: LaplaceBernoulliLikelihood | None

    @classmethod
    def of(cls, likelihood: Likelihood, model: Any, prior: MultivariateNormal, target: Tensor) -> Self:
        """The observations of a model's training rows, whose prior distribution is `prior`."""
        if isinstance(prior, MultitaskMultivariateNormal):
            raise NotImplementedError("Multitask outputs are not supported here. Use a batch of models.")
        # A mean module may be float32 beside float64 data, and ZeroMean follows integer codes.
        tensors = (prior.mean, *model.parameters(), *(getattr(model, "train_inputs", None) or ()))
        mean = prior.mean.to(reduce(torch.promote_types, (t.dtype for t in tensors), torch.float32))
        if target.shape[-1:] != mean.shape[-1:]:
            raise ValueError(
                f"Expected one target for each of {mean.shape[-1]} rows, got shape {list(target.shape)}."
            )
        if isinstance(likelihood, LaplaceBernoulliLikelihood):
            likelihood._check_forward(mean)
            weight = getattr(model, "sample_weight", None)
            weight = mean.new_ones(()) if weight is None else weight.to(mean)
            target, mean, weight = torch.broadcast_tensors(as_labels(target), mean, weight)
            return cls(target, mean, weight, likelihood)
        if not isinstance(likelihood, _GaussianLikelihoodBase):
            raise TypeError(
                f"Expected a Gaussian or LaplaceBernoulliLikelihood, got {type(likelihood).__name__}."
            )
        if not target.isfinite().all():
            raise ValueError("The targets must be finite. Drop the rows whose target is missing.")
        noise = likelihood._shaped_noise_covar(mean.shape, *model.train_inputs).diagonal(dim1=-2, dim2=-1)
        target, mean, weight = torch.broadcast_tensors(target.to(mean), mean, 1 / noise.to(mean))
        return cls(target, mean, weight, None)

    def __getitem__(self, index: Any) -> Self:
        return replace(self, target=self.target[index], mean=self.mean[index], weight=self.weight[index])

    def fixed(self, dtype: torch.dtype | None = None) -> Self:
        """The same rows without gradients."""
        return replace(self, mean=self.mean.detach().to(dtype), weight=self.weight.detach().to(dtype))

    def tempered(self, factor: float) -> Self:
        """The same rows with their weights divided by `factor`."""
        return replace(self, weight=self.weight / factor)

    def loss(self, departure: Tensor) -> Tensor:
        """The negative log likelihood (less any constant) of latent values `mean + departure`, in float64."""
        latent = self.mean + departure
        if self.likelihood is None:
            return (self.weight * (self.target - latent) ** 2).sum(-1, dtype=torch.float64) / 2
        return -(self.weight * self.likelihood.log_density(latent, self.target)).sum(-1, dtype=torch.float64)

    def derivatives(self, departure: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood's gradient and the negative of its curvature, W."""
        latent = self.mean + departure
        if self.likelihood is None:
            return self.weight * (self.target - latent), self.weight
        gradient, curvature = self.likelihood.derivatives(latent, self.target)
        return self.weight * gradient, self.weight * curvature
