"""Loading state dicts whose shapes depend on the training data."""

from collections.abc import Mapping

import torch
from torch import Tensor


def adopt_shapes(module: torch.nn.Module, state: Mapping[str, Tensor], prefix: str) -> None:
    """Resize the module's own parameters and buffers to the shapes they have in `state`."""
    for name, tensor in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)):
        saved = state.get(prefix + name)
        if saved is not None and saved.shape != tensor.shape:
            tensor.data = tensor.new_zeros(saved.shape)
            tensor.grad = None
