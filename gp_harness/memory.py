"""Refusing, before allocating, a job that cannot fit in memory."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_USAGE = "/proc/self/statm"
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say
_USABLE_SHARE = 0.7


def _left_to_process() -> float:
    """The bytes that the limits of `ulimit -v` and `ulimit -d` still allow."""
    if sys.platform == "win32":
        return math.inf
    import resource

    try:
        pages = [int(field) for field in Path(_USAGE).read_text().split()]
        used = pages[0] * resource.getpagesize(), pages[5] * resource.getpagesize()
    except OSError:
        used = 0, 0
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    left = [
        limit - taken for limit, taken in zip(limits, used, strict=True) if limit != resource.RLIM_INFINITY
    ]
    return max(0, min(left, default=math.inf))


def memory_budget(device: torch.device) -> float:
    """The bytes that one job may plan to use on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return _USABLE_SHARE * (torch.cuda.mem_get_info(device)[0] + cached)
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return _USABLE_SHARE * min(total, _left_to_process())


def require_memory(needed: float, device: torch.device, job: str, mend: str) -> None:
    """Raise `MemoryError` if `needed` bytes exceed the budget."""
    budget = memory_budget(device)
    if needed > budget:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GB, and {budget / 2**30:,.1f} GB are usable. {mend}"
        )
