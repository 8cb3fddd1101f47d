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


def _prior_value(name: str, kernel: "BaseKernel") -> Tensor:
    value = kernel._constrained(name)
    return value.clamp_min(torch.finfo(value.dtype).tiny)


def _set_prior_value(name: str, kernel: "BaseKernel", value: Tensor) -> None:
    constraint = getattr(kernel, f"raw_{name}_constraint")
    low, high = constraint.lower_bound, constraint.upper_bound
    margin = _SAMPLE_MARGIN * (high - low).clamp_max(1)
    kernel._set_constrained(name, value.to(low).clamp(low + margin, high - margin))


def as_rows(x: Tensor, name: str) -> Tensor:
    """Training data as one floating-point matrix, with any batch dimensions folded into the rows."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(x).__name__}. Use torch.as_tensor({name}).")
    if x.dim() == 0 or x.shape[:-1].numel() == 0 or len(x) == 0:
        raise ValueError(f"{name} must have at least one row, got shape {list(x.shape)}.")
    x = x.detach()[:, None] if x.dim() == 1 else x.detach().flatten(0, -2)
    return x if x.is_floating_point() else x.to(torch.get_default_dtype())


def as_dims(dims: Iterable[int] | None, width: int, name: str) -> list[int]:
    """Distinct column positions, with negative ones counted from the end."""
    dims = [] if dims is None else [int(d) for d in dims]
    if any(not -width <= d < width for d in dims) or len({d % width for d in dims}) < len(dims):
        raise ValueError(f"{name} must be distinct positions among the {width} columns, got {dims}.")
    return [d % width for d in dims]


class BaseKernel(Kernel):
    """A kernel whose hyperparameter `name` is `raw_name` under `raw_name_constraint`, with `name_prior`."""

    def _add_hyperparameter(
        self, name: str, shape: tuple[int, ...], constraint: Interval, prior: Prior | None
    ) -> None:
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
                f"{name} must lie within {constraint}, got values from {value.min():.4g} to {value.max():.4g}. "
                f"To allow more, register another constraint for raw_{name}."
            )
        raw.copy_(constraint.inverse_transform(value).nan_to_num(posinf=_RAW_LIMIT, neginf=-_RAW_LIMIT))

    def _start_at(self, name: str, value: Tensor | float) -> None:
        """Set a starting value, unless the user's constraint names its own or excludes this one."""
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        inside = (value > constraint.lower_bound) & (value < constraint.upper_bound)
        if constraint.initial_value is None:
            self._set_constrained(name, torch.where(inside, value, self._constrained(name)))

    def _check_call(self, x: Tensor, width: int, last_dim_is_batch: bool) -> None:
        name = type(self).__name__
        if last_dim_is_batch:
            raise NotImplementedError(
                f"{name} does not support last_dim_is_batch: it sums over columns itself."
            )
        if x.shape[-1] != width:
            raise ValueError(
                f"{name} expects {width} input columns, got {x.shape[-1]}. Select its columns with active_dims."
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
        return self._keeping_active_dims(partial(super().__getitem__, index))

    def expand_batch(self, *sizes: Any) -> Self:
        return self._keeping_active_dims(partial(super().expand_batch, *sizes))
