"""The families of outcomes, one to a file, behind the one interface that the solvers use."""

from .base import LogConcaveLikelihood
from .bernoulli import LaplaceBernoulliLikelihood
from .cox import LaplaceCoxLikelihood
from .gaussian import LaplaceGaussianLikelihood
from .negative_binomial import LaplaceNegativeBinomialLikelihood
from .poisson import LaplacePoissonLikelihood

__all__ = [
    "LaplaceBernoulliLikelihood",
    "LaplaceCoxLikelihood",
    "LaplaceGaussianLikelihood",
    "LaplaceNegativeBinomialLikelihood",
    "LaplacePoissonLikelihood",
    "LogConcaveLikelihood",
]
