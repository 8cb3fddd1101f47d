"""The kernel's linear algebra: dense by matrix products, or linear in the rows by moments."""

from .design import Design, Terms
from .operator import HarnessOperator
from .symmetric import symmetric_sum
from .tree import Tree

__all__ = ["Design", "HarnessOperator", "Terms", "Tree", "symmetric_sum"]
