"""Kernel matrices that are evaluated on demand, without reading or setting GPyTorch's global switch."""

from functools import lru_cache
from typing import Any

import gpytorch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.lazy.lazy_evaluated_kernel_tensor import recall_grad_state
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from linear_operator.utils.memoize import cached
from torch import Tensor

from .. import upstream


class LazyMatrix(LazyEvaluatedKernelTensor):
    """Evaluates by calling `forward`.

    GPyTorch's own unsets the kernel's `active_dims` and a global setting meanwhile, which an error or
    another thread can leave unset.
    """

    @cached(name="kernel_eval")
    @recall_grad_state
    def evaluate_kernel(self) -> LinearOperator:
        options = {"diag": False, "last_dim_is_batch": self.last_dim_is_batch, **self.params}
        matrix = to_linear_operator(gpytorch.Module.__call__(self.kernel, self.x1, self.x2, **options))
        return matrix.evaluate_kernel() if isinstance(matrix, LazyEvaluatedKernelTensor) else matrix

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return upstream.mul_matrix(self.evaluate_kernel(), other)  # GPyTorch would multiply through roots


def _lazy_matrix(
    kernel: Kernel, x1: Tensor, x2: Tensor | None, last_dim_is_batch: bool, params: dict[str, Any]
) -> LinearOperator:
    def select(x: Tensor) -> Tensor:
        x = x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
        return x.unsqueeze(1) if x.dim() == 1 else x

    left = select(x1)
    right = left if x2 is None else select(x2)
    if left.shape[-1] != right.shape[-1]:
        raise RuntimeError("x1 and x2 must have the same number of dimensions.")
    inner = kernel
    while type(inner) is ScaleKernel:
        inner = inner.base_kernel
    kind = LazyMatrix if isinstance(inner, LazyKernel) else LazyEvaluatedKernelTensor
    return kind(left, right, kernel=kernel, last_dim_is_batch=last_dim_is_batch, **params)


class LazyKernel(Kernel):
    """A kernel whose matrix is lazy whatever `lazily_evaluate_kernels` is. Solvers read its structure."""

    def __call__(
        self,
        x1: Tensor,
        x2: Tensor | None = None,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Any:
        if diag or last_dim_is_batch:
            return super().__call__(x1, x2, diag, last_dim_is_batch, **params)
        return _lazy_matrix(self, x1, x2, last_dim_is_batch, params)


def _alias(module: Any, kind: type) -> Any:
    """An object of class `kind` that shares all its attributes with `module`."""
    alias: Any = object.__new__(kind)
    alias.__dict__ = vars(module)
    return alias


def _follows_setting(module: Any) -> bool:
    return type(module).__call__ is Kernel.__call__


@lru_cache(maxsize=64)
def _lazy_class(base: Any) -> type:
    def call(
        self: Any,
        x1: Tensor,
        x2: Tensor | None = None,
        diag: bool = False,
        last_dim_is_batch: bool = False,
        **params: Any,
    ) -> Any:
        kernel = _alias(self, base)
        if diag:
            return kernel(x1, x2, diag, last_dim_is_batch, **params)
        return _lazy_matrix(kernel, x1, x2, last_dim_is_batch, params)

    def attribute(self: Any, name: str) -> Any:
        value = base.__getattr__(self, name)
        return _lazy_alias(value) if _follows_setting(value) else value

    methods = {"__call__": call} if issubclass(base, Kernel) else {"__getattr__": attribute}
    return type(base.__name__, (base,), methods)


def _lazy_alias(module: Any) -> Any:
    return _alias(module, _lazy_class(module.__class__))


def with_lazy_kernels(model: gpytorch.Module) -> gpytorch.Module:
    """A view of `model` whose stock kernels are lazy too. The model itself is untouched."""
    if not any(map(_follows_setting, model.children())):
        return model
    return _lazy_alias(model)
