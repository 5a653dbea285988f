"""Finds out what this process may use of the machine that it runs on."""

import ctypes
import math
import mmap
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from offpolicy.common.errors import InputError

_CGROUPS, _OUR_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    """Returns the machine's cores, or fewer in a container or a SLURM job."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    # Not every SLURM site binds a job to its cores.
    if allocated := _slurm_number("SLURM_CPUS_ON_NODE"):
        limits.append(allocated)
    for group in _control_groups("cpu"):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0] > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def process_megabytes() -> float:
    """Returns the limit on one process's memory, as `ulimit -v` sets it."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return float("inf") if limit == resource.RLIM_INFINITY else limit / 1e6


def available_megabytes() -> float:
    """Returns the machine's memory, or less in a container or a SLURM job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6]
    for group in _control_groups("memory"):
        sizes = _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
        limits += [size / 1e6 for size in sizes]
    by_cpu = _slurm_number("SLURM_MEM_PER_CPU") * (_slurm_number("SLURM_CPUS_ON_NODE") or 1)
    if allocated := _slurm_number("SLURM_MEM_PER_NODE") or by_cpu:
        limits.append(allocated)
    return min(limits)


def allow_open_files(count: int) -> None:
    """Raises the limit, which is 256 on macOS, so that this many more can be open."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < count + 250:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft + count, hard))


@cache
def require_executable_memory() -> None:
    """Raises an InputError if this system forbids running compiled code, where LLVM would crash."""
    libc = ctypes.CDLL(None, use_errno=True)
    with mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as page:
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(page)))
        refused = libc.mprotect(address, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC)
    if refused:
        raise InputError(
            f"this system does not let a program run code that it has compiled (mprotect: "
            f"{os.strerror(ctypes.get_errno())}), as under systemd's MemoryDenyWriteExecute or "
            "SELinux. Use another node or partition, or ask its administrator to allow it."
        )


def _control_groups(controller: str) -> Iterator[Path]:
    """Yields the folder of this process's cgroup, and of each above it, whose limits all hold."""
    try:
        lines = _OUR_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree, and lists no controllers. Version 1 has a tree for each.
        if controllers and controller not in controllers.split(","):
            continue
        tree = _CGROUPS / controller if controllers else _CGROUPS
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield tree / folder


def _numbers(file: Path) -> list[int]:
    """Returns the numbers in a cgroup's file, or none if it is missing or says `max`."""
    try:
        return [int(word) for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm_number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0
