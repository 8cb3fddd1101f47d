"""Refusing, before allocating, a job that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say
_USABLE_SHARE = 0.7


def memory_budget(device: torch.device) -> float:
    """The bytes that one job may plan to use on `device`."""
    if device.type == "cuda":
        return _USABLE_SHARE * torch.cuda.mem_get_info(device)[1]
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return _USABLE_SHARE * total


def require_memory(needed: float, device: torch.device, job: str, mend: str) -> None:
    """Raise `MemoryError` if `needed` bytes exceed the budget."""
    budget = memory_budget(device)
    if needed > budget:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GB, and {budget / 2**30:,.1f} GB are usable. {mend}"
        )
