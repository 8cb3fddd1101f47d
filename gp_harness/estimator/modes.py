"""Keeping the caller's torch modes out of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def plain_modes(device: torch.device) -> Iterator[None]:
    """Switch off inference mode, which would stop gradients, and autocast, which would round the solves."""
    with torch.inference_mode(False), torch.autocast(device.type, enabled=False):
        yield
