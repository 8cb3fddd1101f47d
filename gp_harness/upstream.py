"""Every use of another library's private names, so that a new release of one breaks only this file.

Elsewhere a class may override a hook of its base class, and call it on `self` or `super()`.
"""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import _GaussianLikelihoodBase as GaussianLikelihoodBase
from gpytorch.likelihoods import _OneDimensionalLikelihood as OneDimensionalLikelihood
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor

__all__ = [
    "GaussianLikelihoodBase",
    "OneDimensionalLikelihood",
    "any_shapes",
    "compiler_is_loaded",
    "expand_batch",
    "get_indices",
    "get_item",
    "in_pyro_model",
    "makes_noise_like",
    "matmul",
    "mul_matrix",
    "noise_covariance",
    "own_batch_shape",
    "own_priors",
    "permute_batch",
    "remove_prior",
    "restore_active_dims",
    "unsqueeze_batch",
]

# GPyTorch's likelihoods


def noise_covariance(
    likelihood: GaussianLikelihoodBase, shape: torch.Size, inputs: Sequence[Tensor]
) -> LinearOperator:
    """The covariance that a Gaussian likelihood adds to latent values of this shape."""
    return likelihood._shaped_noise_covar(shape, *inputs)


def makes_noise_like(likelihood: GaussianLikelihoodBase, kind: type[GaussianLikelihoodBase]) -> bool:
    """Whether the likelihood builds that covariance as the class `kind` does."""
    return type(likelihood)._shaped_noise_covar is kind._shaped_noise_covar


# GPyTorch's modules and kernels


def own_priors(module: gpytorch.Module) -> Mapping[str, tuple[Prior, Callable, Callable]]:
    """The prior, getter and setter registered under each name, without those of the module's children."""
    return module._priors


def remove_prior(module: gpytorch.Module, name: str) -> None:
    """Undo `register_prior`, if there is a prior of that name."""
    module._priors.pop(name, None)
    module._modules.pop(name, None)


@contextmanager
def any_shapes(module: gpytorch.Module) -> Iterator[None]:
    """Let `initialize` give the module's parameters values of another shape."""
    module._strict(False)
    try:
        yield
    finally:
        module._strict(True)


def own_batch_shape(kernel: Kernel) -> torch.Size:
    """The kernel's batch shape before it is broadcast with those of the kernels inside it."""
    return kernel._batch_shape


def restore_active_dims() -> None:
    """Put back the `active_dims` of stock kernels, such as a `ScaleKernel`, around the one that failed.

    While GPyTorch evaluates a kernel it keeps them in a local variable alone, and an error loses them.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "evaluate_kernel":
            matrix, dims = frame.f_locals.get("self"), frame.f_locals.get("temp_active_dims")
            if isinstance(matrix, LazyEvaluatedKernelTensor) and dims is not None:
                matrix.kernel.active_dims = dims
        frame = frame.f_back


# LinearOperator's hooks, for an operator whose own hook hands the work to another. The public methods would
# check and reshape the arguments a second time.


def get_item(operator: LinearOperator, rows: Any, columns: Any, *batch: Any) -> LinearOperator:
    return operator._getitem(rows, columns, *batch)


def get_indices(operator: LinearOperator, rows: Tensor, columns: Tensor, *batch: Tensor) -> Tensor:
    return operator._get_indices(rows, columns, *batch)


def matmul(operator: LinearOperator, rhs: Tensor) -> Tensor:
    return operator._matmul(rhs)


def mul_matrix(operator: LinearOperator, other: LinearOperator) -> LinearOperator:
    return operator._mul_matrix(other)


def expand_batch(operator: LinearOperator, batch_shape: torch.Size) -> LinearOperator:
    return operator._expand_batch(batch_shape)


def unsqueeze_batch(operator: LinearOperator, dim: int) -> LinearOperator:
    return operator._unsqueeze_batch(dim)


def permute_batch(operator: LinearOperator, *dims: int) -> LinearOperator:
    return operator._permute_batch(*dims)


# torch and Pyro, asked without importing anything


def compiler_is_loaded() -> bool:
    """False if nothing can be compiling. Loading torch's compiler takes a second."""
    return "torch._dynamo" in sys.modules


def in_pyro_model() -> bool:
    """Whether a Pyro handler, such as a sampler's trace, is at work."""
    runtime = sys.modules.get("pyro.poutine.runtime")
    return runtime is not None and runtime.am_i_wrapped()
