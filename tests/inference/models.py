"""GPyTorch's stock recipes, with the kernel as an argument."""

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal

from gp_harness import HarnessKernel, LaplaceBernoulliLikelihood, LaplaceGP
from tests.kernels.reference import scramble, table


class Classifier(LaplaceGP):
    def __init__(self, x, y, kernel, mean=None, **options):
        super().__init__(x, y, LaplaceBernoulliLikelihood(), **options)
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Regressor(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, batch_shape=()):
        batch_shape = torch.Size(batch_shape)
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch_shape))
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch_shape)
        self.covar_module = kernel

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, inducing, kernel, learn=True):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution, learn))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def signal(x):
    """A main effect, a pair, and a slope that differs by the outer group (the last column but one)."""
    return 1.5 * x[..., 0] + x[..., 0] * x[..., 1] + x[..., 1] * (2 * x[..., -2] - 1)


def labels(x):
    return (torch.logit(torch.rand(x.shape[:-1])).to(x) < signal(x)).to(x.dtype)


def targets(x):
    return signal(x) + 0.3 * torch.randn(x.shape[:-1]).to(x)


def harness(x, **options):
    return HarnessKernel.from_data(x, [-2, -1], **options)


def classifier(n=80, order=2, dtype=torch.float64, device="cpu", **options):
    """A HARNESS classifier with scrambled hyperparameters, and its training data."""
    x = table(n, dtype=dtype, device=device)
    y = labels(x)
    return scramble(Classifier(x, y, harness(x, order=order), **options).to(x), 0.3), x, y


def regressor(n=80, device="cpu"):
    x = table(n, device=device)
    y = targets(x)
    return scramble(Regressor(x, y, harness(x)).to(x), 0.3), x, y


def train(objective, x, y, steps=20, lr=0.1, after_step=None):
    """The usual loop. It leaves the model in eval mode, and returns the losses."""
    objective.train()
    optimizer, losses = torch.optim.Adam(objective.parameters(), lr=lr), []
    for step in range(steps):
        optimizer.zero_grad()
        loss = -objective(objective.model(x), y).sum()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        if after_step:
            after_step(step)
    objective.eval()
    return losses


def explained(prediction, truth):
    """The share of the truth's variance that a prediction explains."""
    return float(1 - (prediction.detach() - truth).square().mean() / truth.var())
