"""The cores and memory that this process may use, which a scheduler or container may cap."""

import contextlib
import math
import os
from pathlib import Path

import psutil

CGROUP = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The least of the cores bound to the process, its container's quota and its Slurm share."""
    counts = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        counts.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(KeyError, ValueError):
        counts.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    with contextlib.suppress(OSError, ValueError):
        quota, period = (CGROUP / "cpu.max").read_text().split()
        counts.append(math.ceil(int(quota) / int(period)))
    return max(1, min(counts))


def free_memory() -> float:
    """Bytes of main memory that the process could still take."""
    limits = [math.inf]
    with contextlib.suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or math.inf)
    with contextlib.suppress(OSError, ValueError):
        limits.append(int((CGROUP / "memory.max").read_text()))
    return min(psutil.virtual_memory().available, min(limits) - psutil.Process().memory_info().rss)


def share_of_mappings_used() -> float:
    """Linux allows a process only so many regions of memory, and each kernel takes some."""
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    return 0.0
