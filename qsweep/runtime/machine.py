"""What this process may use of its machine."""

import contextlib
import functools
import gc
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_LARGEST_REUSED = 33_000_000
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """Those that it may run on, or fewer if a container's quota says so."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(round(min(visible or 1, cpu_quota())), 1)


@functools.cache
def cpu_quota() -> float:
    quotas = list(_limits("", "cpu.max"))
    quotas += _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((each[0] / each[1] for each in quotas if each[0] > 0), default=math.inf)


@functools.cache
def usable_memory() -> int:
    """Half of the memory: the most that a result, or all workers together, may take."""
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(each[0] for each in limits)]) // 2


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, in this process's control group and each one above it.

    Version 2 of control groups has no folder for each `controller`.
    """
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups = [own, *own.parents]
    for group in groups:
        with contextlib.suppress(OSError, ValueError):
            texts = ((CGROUPS / controller / group / name).read_text() for name in names)
            yield [int(each) for each in " ".join(texts).split()]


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
