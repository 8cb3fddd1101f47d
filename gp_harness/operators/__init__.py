"""The kernel's linear algebra: dense by matrix products, or linear in the rows by moments."""

from .design import Design, Tiling
from .operator import HarnessOperator
from .precision import Curvature, Precision
from .symmetric import symmetric_sum
from .terms import Terms
from .tree import Tree

__all__ = ["Curvature", "Design", "HarnessOperator", "Precision", "Terms", "Tiling", "Tree", "symmetric_sum"]
