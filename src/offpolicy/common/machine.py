"""Finds out what this process may use of the machine that it runs on."""

import os
import resource
from contextlib import suppress
from pathlib import Path


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Not every SLURM site binds a job to its cores.
    return min(cores or 1, _slurm_number("SLURM_CPUS_ON_NODE") or cores or 1)


def process_megabytes() -> float:
    """Returns the limit on one process's memory, as `ulimit -v` sets it."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit / 1e6


def available_megabytes() -> float:
    """Returns the machine's memory, or less in a container or a SLURM job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) / 1e6)
    if allocated := _slurm_number("SLURM_MEM_PER_NODE"):
        limits.append(allocated)
    return min(limits)


def allow_open_files(count: int) -> None:
    """Raises the limit, which is 256 on macOS, so that this many more can be open."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count + 250:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft + count, hard))


def _slurm_number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0
