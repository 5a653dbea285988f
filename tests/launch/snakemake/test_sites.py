"""Sites that the test cluster cannot be, played by tests/stand_in_slurm.py."""

import os
import signal
from pathlib import Path

import pytest
from stand_in_slurm import install

from offpolicy.launch.snakemake import site

from support import (
    ROOT,
    SMALL,
    assert_same_tables,
    fresh_tables,
    start,
    wait_for,
    warm_command,
    write,
)

SLURM = "--profile", ROOT / "cluster/slurm", "--slurm-init-seconds-before-status-checks", "1"
GENERIC = "--profile", "cluster/generic", "--seconds-between-status-checks", "0"
QUICKLY = "--latency-wait", "1", "--max-status-checks-per-second", "100"
TINY = SMALL | {"runs": 2, "steps": 50}
UNDER_WAY = ["SUSPENDED", "REQUEUED", "STAGE_OUT", "SIGNALING", "STOPPED", "RESIZING", "REVOKED"]


def study(chunks):
    labels = {f"td {k}": {"algorithm": "td"} for k in range(chunks)}
    return TINY | {"algorithms": labels, "chunks": chunks}


def arguments(chunks, *options):
    write("study.yaml", study(chunks))
    return "run", "study.yaml", "--no-figures", "--out", "out", *QUICKLY, *options


def ends(jobs):
    return [job["fate"][-1] for job in jobs]


def test_healthy_jobs_are_left_alone_however_the_site_shows_them(monkeypatch):
    fates = [
        [*UNDER_WAY[:3], "RUN", "COMPLETED"],
        [*UNDER_WAY[3:5], "RUN", "GONE"],  # A short MinJobAge.
        [*UNDER_WAY[5:], "QUANTUM", "RUN", "COMPLETED"],
        # Twice, since a look that began before a job was submitted is not about that job.
        ["PENDING:PartitionNodeLimit", "PENDING:PartitionNodeLimit", "RUN", "COMPLETED"],
        ["TIMED_OUT", "PENDING", "RUN", "COMPLETED"],
    ]
    jobs = install(monkeypatch, fates=fates, is_hidden=True)
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    monkeypatch.setenv("SQUEUE_PARTITION", "elsewhere")
    said = warm_command(*arguments(5, *SLURM, "--retries", "0")).stderr
    assert ends(jobs()) == ["COMPLETED", "GONE", "COMPLETED", "COMPLETED", "COMPLETED"]
    assert ends(jobs(theirs=True)) == ["RUNNING"] * 3
    assert "calls a job QUANTUM, which offpolicy does not know. Waiting." in said
    assert "for the reason: PartitionNodeLimit" in said
    assert not [state for state in UNDER_WAY if state in said]
    assert "jobid" not in said
    assert "jobid" in Path("out/logs/snakemake.log").read_text()
    assert_same_tables("out", fresh_tables(study(5)))


def test_jobs_that_are_stuck_are_replaced_on_their_own_cluster(monkeypatch):
    stuck = ["REQUEUE_HOLD", "RESV_DEL_HOLD", "PENDING:launch failed requeued held"]
    stuck += ["PENDING:QOSMaxCpuMinutesPerJobLimit", "GONE"]
    jobs = install(monkeypatch, fates=[[entry] for entry in stuck])
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    monkeypatch.setenv("SCANCEL_PARTITION", "elsewhere")
    warm_command(*arguments(5, *SLURM, "--retries", "0"))
    assert ends(jobs()) == ["CANCELLED"] * 4 + ["GONE"] + ["COMPLETED"] * 5
    assert ends(jobs(theirs=True)) == ["RUNNING"] * 3
    assert jobs()[-1]["minutes"] == jobs()[0]["minutes"] // 2
    assert_same_tables("out", fresh_tables(study(5)))


def test_a_request_that_can_never_be_met_ends_the_run_with_its_cure(monkeypatch):
    jobs = install(
        monkeypatch,
        fates=[["PENDING:PartitionConfig", "PENDING:MaxMemPerLimit"], ["PENDING"]],
        nodes=[["500", "2"]],
    )
    options = "--set-resources", "sweep:mem_mb=64000", "--default-resources", "clusters=other"
    done = warm_command(*arguments(2, *SLURM, *options), check=False)
    assert done.returncode == 1
    said = done.stdout + done.stderr
    assert said.count("can never start: MaxMemPerLimit. Ask for less memory") == 1
    assert 'File "' not in said
    assert [job["memory"] for job in jobs()] == [64000, 64000], "what the user set stands"
    assert ends(jobs()) == ["CANCELLED"] * 2
    assert ends(jobs(theirs=True)) == ["RUNNING"] * 3


def test_a_job_that_failed_and_left_the_queue_says_which_signal_killed_it(monkeypatch):
    jobs = install(monkeypatch, usual_fate=["RUN", "GONE"], nodes=[["500", "2"]])
    precommand = "--precommand", "sh -c 'kill -KILL $$'"
    done = warm_command(*arguments(1, *SLURM, *precommand, "--retries", "0"), check=False)
    assert done.returncode == 1
    assert "sweep-1 did not finish. It was killed by signal 9 (SIGKILL)" in done.stderr
    assert [job["memory"] for job in jobs()] == [500], "it failed, and was not just forgotten"
    assert "mem_mb=500," in Path("out/logs/snakemake.log").read_text()


@pytest.mark.parametrize(
    ("keys", "cores"),
    [
        ("OverSubscribe=EXCLUSIVE", 16),
        ("Exclusive=NODE OverSubscribe=NO", 16),
        ("Exclusive=USER OverSubscribe=NO", 1),
    ],
)
def test_a_partition_s_limits(keys, cores, monkeypatch):
    nodes = [["16000", "16"], ["256000", "64"]]
    install(monkeypatch, partition=keys, nodes=nodes, is_hidden=True)
    assert site.partition("main") == site.Partition(24 * 60, 256_000, cores)


def test_another_scheduler_s_profile_waits_for_healthy_jobs(monkeypatch):
    Path("my study").mkdir()
    monkeypatch.chdir("my study")
    fates = [[*UNDER_WAY, "QUANTUM", "RUN", "COMPLETED"], ["RUN", "GONE"], ["REQUEUE_HOLD"]]
    jobs = install(monkeypatch, fates=fates, is_hidden=True)
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    monkeypatch.setenv("SQUEUE_PARTITION", "elsewhere")
    warm_command("init")
    warm_command(*arguments(3, *GENERIC, "--retries", "1"))
    assert ends(jobs()) == ["COMPLETED", "GONE", "CANCELLED", "COMPLETED"]
    assert ends(jobs(theirs=True)) == ["RUNNING"] * 3
    assert_same_tables("out", fresh_tables(study(3)))


@pytest.mark.parametrize("profile", [SLURM, GENERIC], ids=["slurm", "generic"])
def test_ctrl_c_during_submission_cancels_all_of_ours_and_no_other(profile, monkeypatch):
    jobs = install(monkeypatch, usual_fate=["SLOW", "PENDING"])
    monkeypatch.setenv("SBATCH_CLUSTERS", "other")
    warm_command("init")
    driver = start(*arguments(20, *profile))
    wait_for(lambda: len(jobs()) >= 2 or driver.poll() is not None)
    os.killpg(driver.pid, signal.SIGINT)
    said = driver.communicate(timeout=60)[0]
    assert driver.returncode == 130
    assert said.splitlines()[-1].startswith("Stopped. The same command goes on from here.")
    assert len(jobs()) < 10
    assert set(ends(jobs())) == {"CANCELLED"}
    assert ends(jobs(theirs=True)) == ["RUNNING"] * 3
