"""Against the real one-node SLURM of cluster/test-cluster."""

import os
import shutil
from pathlib import Path

import pytest

from support import (
    ROOT,
    SLOW,
    SMALL,
    SNAKEMAKE,
    assert_same_tables,
    command,
    run,
    stamps,
    start,
    wait_for,
    write,
)

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif(
        os.environ.get("OFFPOLICY_TEST_CLUSTER") != "inside", reason="run make test-slurm"
    ),
]
PROFILE = "--profile", str(ROOT / "cluster/slurm"), "--slurm-init-seconds-before-status-checks", "1"


def queue(*options):
    """Each job's id, state, time limit, memory and partition."""
    listing = command("--noheader", "--format", "%i %T %l %m %P", *options, program=["squeue"])
    return sorted(
        (line.split() for line in listing.stdout.splitlines()), key=lambda job: int(job[0])
    )


def test_snakemake_s_tables_equal_a_local_run_s():
    shutil.copy(ROOT / "examples/adaptive.py", ".")
    own = {"Adam's {TD} $HOME": {"algorithm": "adaptive.py:adam_td"}}
    write("study.yaml", SMALL | {"algorithms": SMALL["algorithms"] | own})
    before = len(queue("--states=all"))
    options = "--configfile", "study.yaml", "--default-resources", "slurm_partition=main"
    command(*PROFILE, *options, program=SNAKEMAKE)
    assert len(queue("--states=all")) == before + 1, "a tiny study is one job"
    assert_same_tables("results/study", run("study.yaml"))
    assert Path("results/study/report.html").exists()


def test_a_cancelled_job_is_tried_again_with_more(monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    out = """a "b" 'c' $HOME {d} %j"""
    driver = start("run", write("study.yaml", SLOW), "--no-figures", "--out", out, *PROFILE)
    finished = wait_for(lambda: stamps(out))
    (first,) = queue()
    command(first[0], program=["scancel"])
    printed = driver.communicate(timeout=200)[0]
    assert driver.returncode == 0, printed
    cancelled, second = queue("--states=all")[-2:]
    assert (cancelled[0], cancelled[1], second[1]) == (first[0], "CANCELLED", "COMPLETED")
    assert int(second[2].partition(":")[0]) == 2 * int(first[2].partition(":")[0])
    assert int(second[3].rstrip("M")) == 2 * int(first[3].rstrip("M"))
    assert finished.items() < stamps(out).items()
    assert_same_tables(out, run(SLOW))


def test_a_job_that_always_fails_ends_the_run_with_its_log():
    Path("out").mkdir()
    Path("out/shards").write_text("A file is in the way.")
    before = len(queue("--states=all"))
    done = command(
        "run", write("study.yaml", SMALL), "--out", "out", *PROFILE, "--retries", "1", check=False
    )
    log = Path("out/logs/sweep-1.log").absolute()
    assert done.returncode != 0
    assert len(queue("--states=all")) == before + 2
    assert f"Its log is {log}" in done.stderr
    assert "File exists" in log.read_text()
