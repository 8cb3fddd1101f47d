"""What all three kernels share: constrained hyperparameters with priors, and safe batch indexing."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.module import RandomModuleMixin
from gpytorch.priors import Prior
from torch import Tensor

from .. import upstream
from ..bases import KernelBasis
from ..priors import ConstrainedGammaPrior, positive_range
from .lazy import LazyKernel

_RAW_LIMIT = 1000.0  # a finite raw value at which a sigmoid or softplus is exactly at its bound
_SAMPLE_MARGIN = 1e-3  # a draw from a prior is kept this far inside the constraint, where gradients flow


def _prior_value(name: str, kernel: "BaseKernel") -> Tensor:
    value = kernel.constrained(name)
    if not kernel.batch_shape:  # GPyTorch's objectives read the leading dimensions as the data's batch
        value = value[None, None]
    return value.clamp_min(torch.finfo(value.dtype).tiny)


def _is_pyro_draw(kernel: "BaseKernel", value: Tensor) -> bool:
    """Whether `pyro_sample_from_prior` is at work. GPyTorch does not mark the terms of a sum or product."""
    return isinstance(kernel, RandomModuleMixin) or (upstream.in_pyro_model() and value.requires_grad)


def _set_prior_value(name: str, kernel: "BaseKernel", value: Tensor | float) -> None:
    raw = getattr(kernel, f"raw_{name}")
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    while value.dim() > raw.dim() and len(value) == 1:
        value = value[0]
    kernel.take_draw(name, value, exactly=_is_pyro_draw(kernel, value))


def keeps_forward(kernel: Kernel, stock: type[Kernel]) -> bool:
    """Whether the kernel still computes what `stock.forward` does."""
    return type(kernel).forward is stock.forward and "forward" not in vars(kernel)


class BaseKernel(LazyKernel):
    """A kernel whose hyperparameter `name` is `raw_name` under `raw_name_constraint`, with `name_prior`."""

    active_dims: Tensor | None
    _drawn: Mapping[str, Tensor] = {}  # values that carry a sampler's gradient, as a parameter cannot

    def _add_hyperparameter(
        self, name: str, shape: tuple[int, ...], constraint: Interval, prior: Prior | None
    ) -> None:
        if not isinstance(constraint, Interval):
            raise TypeError(
                f"{name}_constraint must be one of gpytorch.constraints, got {type(constraint).__name__}."
            )
        raw = torch.zeros((*upstream.own_batch_shape(self), *shape))
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
        self.register_constraint(f"raw_{name}", constraint)
        self.set_prior(name, prior)

    def set_prior(self, name: str, prior: Prior | None) -> None:
        """Replace the prior of the hyperparameter `name` (such as "kappa"), or remove it with None."""
        learned = [key for key, _ in self.named_parameters(recurse=False, remove_duplicate=False)]
        if f"raw_{name}" not in learned:
            known = [key.removeprefix("raw_") for key in learned]
            raise ValueError(f"{type(self).__name__} has no learned {name!r}; it has {known}.")
        if prior is not None and not isinstance(prior, Prior):
            raise TypeError(f"{name}_prior must be a gpytorch.priors.Prior, got {type(prior).__name__}.")
        upstream.remove_prior(self, f"{name}_prior")
        if prior is not None:  # partials of module-level functions pickle; lambdas do not
            self.register_prior(
                f"{name}_prior", prior, partial(_prior_value, name), partial(_set_prior_value, name)
            )

    def register_constraint(self, param_name: str, constraint: Interval, replace: bool = True) -> None:
        super().register_constraint(param_name, constraint, replace)
        prior = getattr(self, f"{param_name.removeprefix('raw_')}_prior", None)
        if isinstance(prior, ConstrainedGammaPrior):
            prior.follow(getattr(self, f"{param_name}_constraint"))

    def take_draw(self, name: str, value: Tensor, exactly: bool) -> None:
        """Set `name` to a draw, clipped to its constraint: `exactly`, or as a start for an optimiser."""
        low, high = positive_range(getattr(self, f"raw_{name}_constraint"), value)
        margin = 0 if exactly else _SAMPLE_MARGIN * (high - low).clamp_max(1)
        value = value.clamp(low + margin, high - margin)
        self._set_constrained(name, value)
        if exactly and value.requires_grad:
            self._drawn = {**self._drawn, name: value.expand_as(getattr(self, f"raw_{name}"))}

    def local_load_samples(self, samples_dict: Mapping[str, Tensor], memo: set[Prior], prefix: str) -> None:
        """Become a batch with one member for each sample. What has no prior is the same in all."""
        if any(isinstance(module, KernelBasis) for module in self.modules()):
            raise NotImplementedError(
                "A kernel with a KernelBasis cannot load samples as a batch, since its inner kernel's batch "
                "stands for the columns. Predict from one sample at a time, with pyro.condition."
            )
        count, prefix = len(next(iter(samples_dict.values()))), prefix and f"{prefix}."
        draws, priors = {}, upstream.own_priors(self)
        for name, raw in self.named_parameters(recurse=False):
            site = f"{name.removeprefix('raw_')}_prior"
            if (
                self.constraint_for_parameter_name(name) is not None
                and site in priors
                and priors[site][0] not in memo
            ):
                memo.add(priors[site][0])
                draws[name] = samples_dict[prefix + site].detach().to(raw).reshape(count, *raw.shape)
        for name, raw in list(self.named_parameters(recurse=False)):
            repeated = raw.detach().expand(count, *raw.shape).clone()
            self.register_parameter(name, torch.nn.Parameter(repeated, raw.requires_grad))
        self.batch_shape: torch.Size = torch.Size([count, *self.batch_shape])
        for name, value in draws.items():
            self.take_draw(name.removeprefix("raw_"), value, exactly=True)
        # Priors that a subclass or the user registered on anything else.
        with upstream.any_shapes(self):
            for site, (prior, _, setter) in priors.items():
                if prior not in memo:
                    memo.add(prior)
                    setter(self, samples_dict[prefix + site])

    def recorded_options(self) -> dict[str, Any]:
        """The options that give a state dict's values their meaning, as numbers. It records them."""
        return {}

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        device = next(self.parameters()).device
        for name, value in self.recorded_options().items():
            destination[f"{prefix}layout_{name}"] = torch.as_tensor(value, device=device)

    def _check_layout(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """Refuse another layout before any part has loaded. Release 0.1 recorded none."""
        for path, part in self.named_modules(prefix=prefix[:-1]):
            for name, value in part.recorded_options().items() if isinstance(part, BaseKernel) else ():
                saved = state_dict.pop(f"{path}.layout_{name}".removeprefix("."), None)
                if saved is None:
                    continue
                own = torch.as_tensor(value, device=saved.device)
                if saved.shape != own.shape or not torch.allclose(saved.float(), own.float(), 0, 1e-2):
                    values = "" if name == "basis" else f": {saved.tolist()} there, {value} here"
                    raise RuntimeError(
                        f"Layout or size mismatch: the saved kernel has other {name}{values}. "
                        f"Build this {type(part).__name__} with the options of the one that was saved."
                    )

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        self._check_layout(state_dict, prefix)
        self._drawn = {}
        super()._load_from_state_dict(state_dict, prefix, *args)

    def constrained(self, name: str) -> Tensor:
        """The hyperparameter `name` under its constraint; for a gate, before the cut."""
        if name in self._drawn:
            return self._drawn[name]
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
        self._drawn = {key: drawn for key, drawn in self._drawn.items() if key != name}
        raw.copy_(constraint.inverse_transform(value).nan_to_num(posinf=_RAW_LIMIT, neginf=-_RAW_LIMIT))

    def reach(self, name: str) -> tuple[Tensor, Tensor]:
        """The least and greatest values that `name` may be given. Both are its own if it is frozen."""
        raw = getattr(self, f"raw_{name}")
        if not raw.requires_grad:
            return self.constrained(name).detach(), self.constrained(name).detach()
        low, high = positive_range(getattr(self, f"raw_{name}_constraint"), raw)
        return low.expand_as(raw), high.expand_as(raw)

    def _start_at(self, name: str, value: Tensor | float) -> None:
        """Set a starting value, unless the user's constraint names its own or excludes this one."""
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if constraint.initial_value is not None:
            return
        low, high = positive_range(constraint, raw)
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
        active_dims = self.active_dims
        self.active_dims = None
        try:
            result = operation()
        finally:
            self.active_dims = active_dims
        result.active_dims = active_dims
        return result

    def __getitem__(self, index: Any) -> Self:
        # GPyTorch relies on this error to learn that it must expand the kernel to the inputs' batch first.
        if isinstance(index, tuple) and len(index) > len(self.batch_shape) > 0:
            raise IndexError(f"Too many indices for a kernel of batch shape {list(self.batch_shape)}.")
        return self._keeping_active_dims(partial(super().__getitem__, index))

    def expand_batch(self, *sizes: Any) -> Self:
        return self._keeping_active_dims(partial(super().expand_batch, *sizes))
