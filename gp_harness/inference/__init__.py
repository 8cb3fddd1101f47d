"""Laplace inference, training objectives and prediction strategies."""

from ..likelihoods import LaplaceBernoulliLikelihood
from .coefficients import CoefficientTables, coefficient_tables
from .divide import DivideAndRecombineStrategy
from .exact import TableStrategy
from .model import LaplaceGP
from .newton import ConvergenceWarning
from .objectives import LaplaceMarginalLogLikelihood, LeaveMOutCV

__all__ = [
    "CoefficientTables",
    "ConvergenceWarning",
    "DivideAndRecombineStrategy",
    "LaplaceBernoulliLikelihood",
    "LaplaceGP",
    "LaplaceMarginalLogLikelihood",
    "LeaveMOutCV",
    "TableStrategy",
    "coefficient_tables",
]
