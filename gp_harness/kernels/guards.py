"""Keeping a kernel's results and state right under compilers and after errors."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor

P = ParamSpec("P")
R = TypeVar("R")


def _restore_active_dims() -> None:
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


def guarded(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function whose shapes depend on its data outside any compiled graph, and refuse its export."""
    uncompiled: list[Callable[P, R]] = []  # made on first use; torch.compile warns of functools.cache

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            if "torch._dynamo" not in sys.modules:  # nothing is compiling, and that import takes a second
                return function(*args, **kwargs)
            if getattr(torch.compiler, "is_exporting", bool)():
                raise NotImplementedError(
                    "torch.export is not supported: which columns and groups a HARNESS kernel reads depends "
                    "on its gates and its inputs. Save the state dict, or use coefficient_tables."
                )
            if not uncompiled:
                uncompiled.append(torch.compiler.disable(function))
            return uncompiled[0](*args, **kwargs)
        except BaseException:
            _restore_active_dims()
            raise

    return run
