"""The HARNESS kernel and its two factors."""

from .anova import FunctionalAnovaKernel
from .groups import HierarchicalGroupKernel
from .harness import HarnessKernel
from .schedule import SparsitySchedule

__all__ = ["FunctionalAnovaKernel", "HarnessKernel", "HierarchicalGroupKernel", "SparsitySchedule"]
