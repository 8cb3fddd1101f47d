"""Kernels that can act as a `HarnessOperator`, and when that is the cheaper form."""

from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..operators import HarnessOperator, Terms, Tree
from .base import BaseKernel

_LEAST_ROWS = 800  # up to here GPyTorch factorises the dense matrix anyway


class StructuredKernel(BaseKernel):
    """A kernel whose terms up to order two are a linear model per group node."""

    order: int

    @property
    def _tree(self) -> Tree:
        """The known group nodes."""
        groups = getattr(self, "group_kernel", None)
        return Tree.root(next(self.parameters()).device) if groups is None else groups._tree

    def _is_stock(self) -> bool:
        """Whether `_operator` still describes `forward`, which a subclass may have changed."""
        raise NotImplementedError

    def _terms(self) -> Terms:
        """The terms whose gates are open."""
        raise NotImplementedError

    def _operator(self, x1: Tensor, x2: Tensor, terms: Terms | None = None) -> HarnessOperator:
        """The kernel's part up to order two, for unbatched inputs."""
        raise NotImplementedError

    def _operator_if_cheaper(self, x1: Tensor, x2: Tensor) -> HarnessOperator | None:
        n1, n2 = x1.shape[-2], x2.shape[-2]
        if self.order > 2 or self.batch_shape or x1.dim() > 2 or x2.dim() > 2 or min(n1, n2) <= _LEAST_ROWS:
            return None
        terms = self._terms()
        per_row = len(terms.paired) ** 2 + len(terms.functions)
        # Multiply-adds of one product. A table entry is read several times, at memory speed.
        if (n1 + n2) * per_row + 20 * len(self._tree) * per_row >= n1 * n2:
            return None
        return self._operator(x1, x2, terms)


def unwrap(kernel: Kernel) -> tuple[StructuredKernel, Tensor | float] | None:
    """The unbatched structured kernel inside any `ScaleKernel`s, with their total scale."""
    scale: Tensor | float = 1.0
    if kernel.batch_shape:
        return None
    while type(kernel) is ScaleKernel:
        scale, kernel = scale * kernel.outputscale, kernel.base_kernel
    return (kernel, scale) if isinstance(kernel, StructuredKernel) and kernel._is_stock() else None


def structure_of(covariance: LinearOperator) -> tuple[StructuredKernel, Tensor | float] | None:
    """`unwrap` for the kernel behind a covariance that has not been evaluated yet."""
    if isinstance(covariance, LazyEvaluatedKernelTensor) and not covariance.batch_shape:
        return unwrap(covariance.kernel)
    return None


def low_order_operator(covariance: LinearOperator, terms: Terms | None = None) -> HarnessOperator:
    """The part up to order two of a square covariance that `structure_of` accepts."""
    structure = structure_of(covariance)
    if structure is None:
        raise ValueError(
            "The covariance is not a lazily evaluated, unbatched HarnessKernel or FunctionalAnovaKernel "
            "(alone or in a ScaleKernel), so it has no coefficient tables."
        )
    operator = structure[0]._operator(covariance.x1, covariance.x1, terms)
    return operator._with(node_variance=operator.node_variance * structure[1])
