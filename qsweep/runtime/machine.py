"""What this process may use of its machine."""

import functools
import gc
import os
from pathlib import Path

import psutil

_LARGEST_REUSED = 33_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def usable_memory() -> int:
    """Half of the memory: the most that a result, or all workers together, may take."""
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits) // 2


@functools.cache
def keep_freed_memory() -> None:
    """Let each chunk reuse the pages of the last. Fresh ones cost as much as solving does.

    glibc hands large blocks back to the system, unless it has seen a larger one freed.
    """
    bytes(_LARGEST_REUSED)


def settle_in() -> None:
    """For a process of our own, before it starts JAX."""
    # At its default pace the collector adds seconds to JAX's start.
    gc.set_threshold(200_000)
    # JAX would take three quarters of each GPU at once, and leave no room for another process.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
