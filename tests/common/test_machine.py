"""A container's or a SLURM job's limits are found, wherever they are set."""

from pathlib import Path

import pytest

from offpolicy.common import machine

VERSION_2 = "0::/slurm/job_7/step_0\n"
VERSION_1 = "5:cpu,cpuacct:/slurm/job_7\n4:memory:/slurm/job_7/step_0\n1:name=systemd:/other\n"


@pytest.fixture
def limits(monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", Path("cgroup"))
    monkeypatch.setattr(machine, "_OUR_CGROUPS", Path("ours"))
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64))
    for name in ("SLURM_CPUS_ON_NODE", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return lambda: (machine.available_cores(), machine.available_megabytes())


@pytest.mark.parametrize(
    ("ours", "files"),
    [
        (
            VERSION_2,
            {
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/memory.max": "500000000",
                "slurm/job_7/cpu.max": "max 100000",
                "slurm/cpu.max": "250000 100000",
            },
        ),
        (VERSION_2, {"memory.max": "500000000", "cpu.max": "300000 100000"}),
        (
            VERSION_1,
            {
                "memory/slurm/job_7/memory.limit_in_bytes": "500000000",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "cpu/slurm/job_7/cpu.cfs_quota_us": "300000",
                "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["nested", "container", "version 1"],
)
def test_a_cgroup_s_limits(ours, files, limits):
    Path("ours").write_text(ours)
    for name, text in files.items():
        Path("cgroup", name).parent.mkdir(parents=True, exist_ok=True)
        Path("cgroup", name).write_text(f"{text}\n")
    assert limits() == (3, 500)


def test_slurm_s_memory_for_each_cpu(limits, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert limits() == (8, 800)
