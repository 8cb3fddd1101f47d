"""What all three kernels share: constrained hyperparameters with priors, and safe batch indexing."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

_RAW_LIMIT = 1000.0  # a finite raw value at which a sigmoid or softplus is exactly at its bound
_SAMPLE_MARGIN = 1e-3  # a draw from a prior is kept this far inside the constraint, where gradients flow


def _range(constraint: Interval, like: Tensor) -> tuple[Tensor, Tensor]:
    """The part of a constraint's range that is not negative, where scales and gates have their meaning."""
    return constraint.lower_bound.to(like).clamp_min(0), constraint.upper_bound.to(like)


def _prior_value(name: str, kernel: "BaseKernel") -> Tensor:
    value = kernel._constrained(name)
    if not kernel.batch_shape:  # GPyTorch's objectives read the leading dimensions as the data's batch
        value = value[None, None]
    return value.clamp_min(torch.finfo(value.dtype).tiny)


def _set_prior_value(name: str, kernel: "BaseKernel", value: Tensor | float) -> None:
    raw, constraint = getattr(kernel, f"raw_{name}"), getattr(kernel, f"raw_{name}_constraint")
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    while value.dim() > raw.dim() and len(value) == 1:
        value = value[0]
    low, high = _range(constraint, raw)
    margin = _SAMPLE_MARGIN * (high - low).clamp_max(1)
    kernel._set_constrained(name, value.clamp(low + margin, high - margin))


def as_tensor(x: Any, name: str) -> Tensor:
    """A tensor as it is, or an array or nested list of numbers as a tensor."""
    if isinstance(x, Tensor):
        return x
    try:
        return torch.tensor(x, device="cpu")
    except (TypeError, ValueError, RuntimeError, KeyError):
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(x).__name__}. "
            "For a DataFrame, use HarnessClassifier."
        ) from None


def as_rows(x: Tensor, name: str) -> Tensor:
    """Training data as one floating-point matrix, with any batch dimensions folded into the rows."""
    x = as_tensor(x, name)
    if x.dim() == 0 or x.shape[:-1].numel() == 0 or len(x) == 0:
        raise ValueError(f"{name} must have at least one row, got shape {list(x.shape)}.")
    x = x.detach()[:, None] if x.dim() == 1 else x.detach().flatten(0, -2)
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def as_dims(dims: Iterable[int] | int | None, width: int, name: str) -> list[int]:
    """Distinct column positions, with negative ones counted from the end."""
    dims = [] if dims is None else [int(d) for d in (dims if isinstance(dims, Iterable) else [dims])]
    if any(not -width <= d < width for d in dims) or len({d % width for d in dims}) < len(dims):
        raise ValueError(f"{name} must be distinct positions among the {width} columns, got {dims}.")
    return [d % width for d in dims]


def select_active(active_dims: Iterable[int] | None, width: int) -> tuple[list[int], list[int] | None]:
    """Which of the training data's `width` columns a kernel reads, and its `active_dims`.

    Data that are too narrow for `active_dims`, and have one column for each, have been selected already.
    """
    if active_dims is None:
        return list(range(width)), None
    dims = [int(d) for d in (active_dims if isinstance(active_dims, Iterable) else [active_dims])]
    if len(dims) == width > 0 and min(dims) >= 0 and max(dims) >= width:
        return list(range(width)), as_dims(dims, max(dims) + 1, "active_dims")
    dims = as_dims(dims, width, "active_dims")
    return dims, dims


def keeps_forward(kernel: Kernel, stock: type[Kernel]) -> bool:
    """Whether the kernel still computes what `stock.forward` does."""
    return type(kernel).forward is stock.forward and "forward" not in vars(kernel)


class BaseKernel(Kernel):
    """A kernel whose hyperparameter `name` is `raw_name` under `raw_name_constraint`, with `name_prior`."""

    def _add_hyperparameter(
        self, name: str, shape: tuple[int, ...], constraint: Interval, prior: Prior | None
    ) -> None:
        if not isinstance(constraint, Interval):
            raise TypeError(
                f"{name}_constraint must be one of gpytorch.constraints, got {type(constraint).__name__}."
            )
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros((*self._batch_shape, *shape))))
        self.register_constraint(f"raw_{name}", constraint)
        self.set_prior(name, prior)

    def set_prior(self, name: str, prior: Prior | None) -> None:
        """Replace the prior of the hyperparameter `name` (such as "kappa"), or remove it with None."""
        if f"raw_{name}" not in self._parameters:
            known = [key.removeprefix("raw_") for key in self._parameters]
            raise ValueError(f"{type(self).__name__} has no learned {name!r}; it has {known}.")
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"{name}_prior must be a gpytorch.priors.Prior, got {type(prior).__name__}.")
        self._priors.pop(f"{name}_prior", None)
        self._modules.pop(f"{name}_prior", None)
        if prior is not None:  # partials of module-level functions pickle; lambdas do not
            self.register_prior(
                f"{name}_prior", prior, partial(_prior_value, name), partial(_set_prior_value, name)
            )

    def _constrained(self, name: str) -> Tensor:
        return getattr(self, f"raw_{name}_constraint").transform(getattr(self, f"raw_{name}"))

    @torch.no_grad()
    def _set_constrained(self, name: str, value: Tensor | float) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        try:
            value = value.expand_as(raw)
        except RuntimeError:
            raise ValueError(f"{name} has shape {list(raw.shape)}, got {list(value.shape)}.") from None
        if not (value.isfinite().all() and constraint.check(value)):
            raise ValueError(
                f"{name} must lie within {constraint}, got values from {value.min():.4g} to "
                f"{value.max():.4g}. To allow more, register another constraint for raw_{name}."
            )
        raw.copy_(constraint.inverse_transform(value).nan_to_num(posinf=_RAW_LIMIT, neginf=-_RAW_LIMIT))

    def _start_at(self, name: str, value: Tensor | float) -> None:
        """Set a starting value, unless the user's constraint names its own or excludes this one."""
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if constraint.initial_value is not None:
            return
        low, high = _range(constraint, raw)
        inset = (high - low).clamp_max(1) / 2
        value = torch.where(value <= low, low + inset, torch.where(value >= high, high - inset, value))
        self._set_constrained(name, value)

    def _check_call(self, x: Tensor, width: int, last_dim_is_batch: bool) -> None:
        name = type(self).__name__
        if last_dim_is_batch:
            raise NotImplementedError(
                f"{name} does not support last_dim_is_batch: it sums over columns itself."
            )
        if x.shape[-1] != width:
            raise ValueError(
                f"{name} expects {width} input columns, got {x.shape[-1]}. Select them with active_dims."
            )

    def _keeping_active_dims(self, operation: Callable[[], Self]) -> Self:
        """GPyTorch would index or expand `active_dims` as if it were batched."""
        active_dims = self._buffers["active_dims"]
        self._buffers["active_dims"] = None
        try:
            result = operation()
        finally:
            self._buffers["active_dims"] = active_dims
        result._buffers["active_dims"] = active_dims
        return result

    def __getitem__(self, index: Any) -> Self:
        # GPyTorch relies on this error to learn that it must expand the kernel to the inputs' batch first.
        if isinstance(index, tuple) and len(index) > len(self.batch_shape) > 0:
            raise IndexError(f"Too many indices for a kernel of batch shape {list(self.batch_shape)}.")
        return self._keeping_active_dims(partial(super().__getitem__, index))

    def expand_batch(self, *sizes: Any) -> Self:
        return self._keeping_active_dims(partial(super().expand_batch, *sizes))
