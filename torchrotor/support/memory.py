"""Refusing what cannot fit, before it is allocated."""

from pathlib import Path

import psutil

from torchrotor.support.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """What this process may still allocate: the machine's free memory, or less in a container."""
    available = psutil.virtual_memory().available
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (limit := path.read_text().strip()).isdigit():
            available = min(available, int(limit) - psutil.Process().memory_info().rss)
    return int(available)


def require_memory(needed: float, what: str, remedy: str, available: float | None = None) -> None:
    """Raise an InputError if `what` needs more bytes than are available."""
    available = available_bytes() if available is None else available
    if needed > available:
        raise InputError(f"{what} needs about {needed / 1e9:.3g} GB, but {available / 1e9:.3g} GB are free. {remedy}")
