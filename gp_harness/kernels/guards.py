"""Keeping a kernel's results and state right under compilers and after errors."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

from .. import upstream

P = ParamSpec("P")
R = TypeVar("R")


def guarded(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function whose shapes depend on its data outside any compiled graph, and refuse its export."""
    uncompiled: list[Callable[P, R]] = []  # made on first use; torch.compile warns of functools.cache

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            if not upstream.compiler_is_loaded():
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
            upstream.restore_active_dims()
            raise

    return run
