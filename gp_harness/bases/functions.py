"""Families of functions on [-1, 1], from which a continuous column's basis is made."""

import math
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from linear_operator import to_dense
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor


class Basis(gpytorch.Module):
    """Fixed functions of one continuous column. Subclass it and write `forward`.

    The kernel maps each column to [-1, 1], evaluates the functions there, and centres and orthonormalises
    them on the training rows. List the smoothest first: their variance decays along the list.

    Examples:
        >>> class Cubic(Basis):
        ...     def forward(self, u):
        ...         return torch.stack([u, u**2, u**3], dim=-1)
        >>> Cubic()(torch.zeros(5)).shape
        torch.Size([5, 3])
    """

    def forward(self, u: Tensor) -> Tensor:
        """Map points in [-1, 1], of any shape `...`, to function values `... x B`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(u), returning `... x B`.")


class CosineBasis(Basis):
    """The line, the parabola, and then `cos(k pi (u + 1) / 2)` for k = 3, 4, ...

    Args:
        num_functions: How many functions in all.
    """

    def __init__(self, num_functions: int = 6) -> None:
        super().__init__()
        if num_functions < 1:
            raise ValueError(f"num_functions must be at least 1, got {num_functions}.")
        self.num_functions = num_functions

    def forward(self, u: Tensor) -> Tensor:
        cosines = [torch.cos((u + 1) * (k * math.pi / 2)) for k in range(3, self.num_functions + 1)]
        return torch.stack([u, u * u, *cosines][: self.num_functions]).movedim(0, -1)


class KernelBasis(Basis):
    """A stock GPyTorch kernel as each continuous column's `k_j`, with its hyperparameters still learned.

    The kernel is evaluated on an even grid over the column's image [-1, 1] and interpolated linearly,
    so the basis is centred exactly whatever the lengthscale.

    Args:
        kernel: A one-dimensional kernel. Give it `batch_shape=torch.Size([p])` for one lengthscale per
            column; otherwise the columns share one.
        grid_size: The number of grid points.
    """

    def __init__(self, kernel: gpytorch.kernels.Kernel, grid_size: int = 16) -> None:
        super().__init__()
        if grid_size < 2:
            raise ValueError(f"grid_size must be at least 2, got {grid_size}.")
        self.kernel = kernel
        self.grid_size = grid_size

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, torch.nn.Module]]:
        """List the kernels as plain modules with the same contents.

        GPyTorch takes every kernel that it finds this way for a factor of the outer one, and would read a
        batch of lengthscales, one per column, as a batch of models.
        """
        for name, module in super().named_modules(*args, **kwargs):
            if isinstance(module, gpytorch.kernels.Kernel):
                contents, module = vars(module), gpytorch.Module.__new__(gpytorch.Module)
                module.__dict__ = contents
            yield name, module

    def _grid(self, like: Tensor) -> Tensor:
        return torch.linspace(-1, 1, self.grid_size, dtype=like.dtype, device=like.device)

    def forward(self, u: Tensor) -> Tensor:
        return (1 - (u.unsqueeze(-1) - self._grid(u)).abs() * ((self.grid_size - 1) / 2)).clamp_min(0)

    def roots(self, num_columns: int, like: Tensor) -> Tensor:
        """Cholesky factors of the kernel on the grid, `p x B x B`."""
        if self.kernel.batch_shape not in ((), (1,), (num_columns,)):
            raise ValueError(
                f"KernelBasis needs a kernel with batch_shape [] or [{num_columns}] (one per column), "
                f"got {list(self.kernel.batch_shape)}."
            )
        grid = self._grid(like).unsqueeze(-1)
        gram = to_dense(self.kernel.forward(grid, grid))  # a call would switch a global setting
        jitter = 100 * torch.finfo(gram.dtype).eps * self.grid_size * gram.diagonal(dim1=-2, dim2=-1)
        return psd_safe_cholesky(gram + torch.diag_embed(jitter)).expand(num_columns, -1, -1)
