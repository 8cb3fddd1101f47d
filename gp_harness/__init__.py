"""HARNESS for GPyTorch: sparse functional-ANOVA risk models whose effects differ by group."""

from .bases import Basis, CosineBasis, KernelBasis
from .inference import (
    CoefficientTables,
    ConvergenceWarning,
    DivideAndRecombineStrategy,
    LaplaceBernoulliLikelihood,
    LaplaceGP,
    LaplaceMarginalLogLikelihood,
    LeaveMOutCV,
    coefficient_tables,
)
from .kernels import FunctionalAnovaKernel, HarnessKernel, HierarchicalGroupKernel, SparsitySchedule
from .operators import HarnessOperator
