"""Against the real SLURM of cluster/test-cluster, whose header lists its limits."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from mismatch_support import KEYS, assert_is_td, wrong_where

from support import (
    OFFPOLICY,
    ROOT,
    SLOW,
    SMALL,
    SNAKEMAKE,
    assert_same_tables,
    command,
    run,
    stamps,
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
ODD = """a "b" 'c' $HOME {d} %j \\e"""
MANY = SMALL | {"algorithms": {f"td {k}": {"algorithm": "td"} for k in range(7)}}


def site(*resources, account="research"):
    named = [f"slurm_account={account}"] if account else []
    return *PROFILE, "--default-resources", *named, *resources


def submit(study, *options):
    write("study.yaml", {"chunks": 1} | study)
    arguments = "run", "study.yaml", "--no-figures", "--out", "out", *options
    return subprocess.Popen(
        [*OFFPOLICY, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def outcome(driver, status=0, seconds=300):
    try:
        printed = driver.communicate(timeout=seconds)[0]
    finally:
        driver.kill()
    assert driver.returncode == status, printed
    return printed


@pytest.fixture(autouse=True)
def _home(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))


@pytest.fixture
def queue():
    """Lists this test's jobs: the id, state, time limit and memory of each."""

    def jobs():
        listing = command("-h", "--states=all", "--format", "%i %T %l %m", program=["squeue"])
        return sorted((int(i), *rest) for i, *rest in map(str.split, listing.stdout.splitlines()))

    last = max((job[0] for job in jobs()), default=0)
    yield lambda: [job for job in jobs() if job[0] > last]
    command("--user", "root", program=["scancel"])


def pause_the_controller(seconds):
    controller = int(os.environ["OFFPOLICY_TEST_CONTROLLER"])
    os.kill(controller, signal.SIGSTOP)
    try:
        time.sleep(seconds)
    finally:
        os.kill(controller, signal.SIGCONT)


def states(jobs):
    return [job[1] for job in jobs]


@pytest.fixture(scope="module")
def slow():
    return run(SLOW)


def test_snakemake_in_an_odd_folder_whose_files_change_meanwhile(queue, monkeypatch):
    Path(ODD).mkdir()
    monkeypatch.chdir(ODD)
    shutil.copy(ROOT / "examples/adaptive.py", ".")
    own = {"Adam's {TD} $HOME": {"algorithm": "adaptive.py:adam_td"}}
    local = run(write("study.yaml", SMALL | {"algorithms": SMALL["algorithms"] | own}))
    driver = subprocess.Popen(
        [*SNAKEMAKE, "--configfile", "study.yaml", *site("slurm_extra=--hold"), "--retries", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    ((job, *_),) = wait_for(queue)
    Path("study.yaml").write_text("half: [saved")
    Path("adaptive.py").unlink()
    command("release", str(job), program=["scontrol"])
    outcome(driver)
    assert states(queue()) == ["COMPLETED"], "a tiny study is one job"
    assert_same_tables("results/study", local)
    assert Path("results/study/report.html").exists()


def test_a_wrong_kernel_is_replaced_within_one_command(queue):
    wrong_where("t.step > 900")
    printed = outcome(submit(KEYS, *site()))
    assert "mine runs uncompiled" in printed
    assert states(queue()) == ["COMPLETED"] * 2, "a sweep, and then one without the kernel"
    assert_is_td("out")


OWN_CODE = """
import numpy as np
import offpolicy

@offpolicy.algorithm
class Median:
    def __init__(self):
        self.sizes = []

    def __call__(self, s, t, alpha):
        delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
        self.sizes.append(abs(delta))
        s.w += alpha * t.rho * delta / (1 + np.median(self.sizes)) * t.x

def squares(observation):
    return [1, *observation**2]
"""


def test_many_tasks_with_a_roll_out_and_an_uncompiled_rule(queue):
    Path("own.py").write_text(OWN_CODE)
    pole = {"gymnasium": "CartPole-v1", "gamma": 0.9, "behaviour": "uniform", "target": 0}
    pole |= {"features": "own.py:squares", "evaluation": {"states": 5, "rollouts": 2}}
    study = {
        "tasks": {"boyan": None, "pole": {"task": pole}},
        "runs": 2,
        "steps": 100,
        "grid": {"alpha": [0.01, 0.1], "lambda": 0},
        "algorithms": {"td": None, "median": {"algorithm": "own.py:Median"}},
    }
    command("run", write("study.yaml", study), "--no-figures", "--out", "local")
    outcome(submit(study, *site()))
    assert set(states(queue())) == {"COMPLETED"}
    for task in study["tasks"]:
        assert_same_tables(f"out/{task}", f"local/{task}")


def test_a_cancelled_job_is_tried_again_with_more_but_within_the_limit(queue, slow):
    driver = submit(SLOW, "--out", ODD, *site())
    finished = wait_for(lambda: stamps(ODD))
    command(str(queue()[0][0]), program=["scancel"])
    outcome(driver)
    first, second = queue()
    assert states(queue()) == ["CANCELLED", "COMPLETED"]
    assert int(first[2].partition(":")[0]) in range(6, 10)
    assert second[2] == "10:00"
    assert int(second[3].rstrip("M")) == 2 * int(first[3].rstrip("M"))
    assert finished.items() < stamps(ODD).items()
    assert_same_tables(ODD, slow)


def test_a_preempted_job_uses_up_no_retry(queue, slow):
    driver = submit(SLOW, *site(), "--retries", "0")
    wait_for(lambda: stamps("out"))
    urgent = "-A", "research", "-p", "urgent", "-N2", "--exclusive", "-o", "/dev/null"
    command(*urgent, "--wrap", "true", program=["sbatch"])
    outcome(driver)
    assert states(queue()) == ["PREEMPTED", "COMPLETED", "COMPLETED"]
    assert_same_tables("out", slow)


def test_a_job_that_always_fails_ends_the_run_with_its_log(queue):
    Path("out").mkdir()
    Path("out/shards").write_text("A file is in the way.")
    printed = outcome(submit(SMALL, *site(), "--retries", "1"), status=1)
    log = Path("out/logs/sweep-1.log").absolute()
    assert states(queue()) == ["FAILED", "FAILED"]
    assert f"Its log is {log}" in printed
    assert "File exists" in log.read_text()


def test_a_cap_on_submitted_jobs_uses_up_no_retry(queue):
    other = "--parsable", "--hold", "--account=research", "--wrap=true"
    others = [command(*other, program=["sbatch"]).stdout.strip() for _ in range(3)]
    driver = submit(MANY | {"chunks": 7}, *site(), "--retries", "0")
    assert any("takes no more jobs for now" in line for line in driver.stdout)
    command(*others, program=["scancel"])
    outcome(driver)
    assert set(states(queue())[3:]) == {"COMPLETED"}
    assert len(queue()) >= 3 + 7
    assert_same_tables("out", run(MANY))


def test_a_job_uses_the_whole_node_that_it_is_given(queue):
    outcome(submit(MANY, *site("slurm_partition=whole")))
    assert "with 2 of its cores" in Path("out/logs/sweep-1.log").read_text()
    assert_same_tables("out", run(MANY))


def test_a_limit_on_time_that_no_partition_shows(queue):
    outcome(submit(SMALL, *site("qos=short"), "--retries", "0"))
    assert queue()[-1][1:3] == ("COMPLETED", "1:00")


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (site("slurm_partition=closed"), 1, "can never start: Partition"),
        (site("slurm_partition=lean"), 1, "Ask for less memory"),
        (site(account="root"), 1, "Set slurm_account"),
        (site(account="nobodys"), 1, "Set slurm_account"),
        ((*site(), "--slurm-array-jobs", "sweep"), 2, "--slurm-array-jobs: "),
    ],
    ids=["closed partition", "memory limit", "wrong account", "unknown account", "arrays"],
)
def test_what_cannot_work_ends_with_its_cause(options, status, message, queue):
    assert message in outcome(submit(SMALL, *options), status)
    assert set(states(queue())) <= {"CANCELLED"}


@pytest.mark.parametrize("way", ["command", "snakemake"])
def test_ctrl_c_while_jobs_are_being_submitted_leaves_none(way, queue):
    study = SMALL | {
        "algorithms": {f"td {k}": {"algorithm": "td"} for k in range(20)},
        "chunks": 20,
    }
    options = site("slurm_extra=--begin=now+3600", account="unlimited")
    if way == "command":
        driver = submit(study, *options)
    else:
        words = [*SNAKEMAKE, "--configfile", write("study.yaml", study), *options]
        driver = subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True)
    wait_for(queue)
    os.killpg(driver.pid, signal.SIGINT)
    said = "".join(filter(None, driver.communicate(timeout=60)))
    assert driver.returncode == 130
    assert said.splitlines()[-1] == "Stopped. The same command goes on from here."
    assert set(states(queue())) == {"CANCELLED"}


def test_a_job_that_is_named_by_its_cluster_hidden_by_the_shell_and_held(queue, monkeypatch):
    monkeypatch.setenv("SBATCH_CLUSTERS", "test")
    with monkeypatch.context() as shell:
        shell.setenv("SQUEUE_PARTITION", "brief")
        shell.setenv("SCANCEL_PARTITION", "brief")
        driver = submit(SLOW, *site(), "--retries", "0")
    wait_for(lambda: stamps("out"))
    command("requeuehold", str(queue()[0][0]), program=["scontrol"])
    assert "Another goes on from there" in outcome(driver)
    assert states(queue()) == ["CANCELLED", "COMPLETED"]


def test_five_jobs_print_a_few_lines_and_run_the_precommand(queue):
    precommand = "--precommand", "echo ran >> precommands"
    printed = outcome(submit(MANY | {"chunks": 5}, *site(account="unlimited"), *precommand))
    assert states(queue()) == ["COMPLETED"] * 5
    assert Path("precommands").read_text() == "ran\n" * 5
    assert len(printed.partition("\n\n")[0].splitlines()) < 8, printed
    log = Path("out/logs/snakemake.log").read_text()
    assert "reason: its results have yet to be made" in log
    assert "Forced execution" not in log


def test_the_executor_without_the_profile(queue):
    options = "--executor", "slurm", "-j8", "-c8", "--default-resources", "slurm_account=research"
    outcome(submit(MANY, *options))
    assert states(queue()) == ["COMPLETED"]
    assert_same_tables("out", run(MANY))


def test_another_scheduler_that_exports_no_variable(queue, monkeypatch):
    monkeypatch.setenv("SBATCH_ACCOUNT", "research")
    # These choose BLAS's kernels, and so the last bits. The job never sees them, so nor may we.
    for name in list(os.environ):
        if name.startswith("OPENBLAS_"):
            monkeypatch.delenv(name)
    profile = "--profile", ROOT / "cluster/generic", "--seconds-between-status-checks", "1"
    outcome(submit(SMALL, "--out", ODD, *profile))
    assert states(queue()) == ["COMPLETED"]
    outcome(submit(SMALL, "--out", "local"))
    assert_same_tables(ODD, "local")


def test_the_whole_study_in_one_allocation(queue):
    script = ROOT / "cluster/one-job.sbatch", Path(sys.executable).with_name("offpolicy")
    options = "--wait", "--account", "research", "--cpus-per-task", "2", "--time", "5"
    command(*options, *script, write("study.yaml", MANY), "--no-figures", program=["sbatch"])
    assert states(queue()) == ["COMPLETED"]
    assert Path("results/study/logs/sweep-2.log").exists()
    assert_same_tables("results/study", run(MANY))


@pytest.mark.waits
def test_a_job_that_runs_out_of_time_hands_its_shards_on(queue, slow):
    driver = submit(SLOW, *site("slurm_partition=brief"), "--retries", "0")
    finished = wait_for(lambda: stamps("out"))
    # A stopped job runs out of time as a slow one does, and costs no CPU.
    command("--signal", "STOP", "--full", str(queue()[0][0]), program=["scancel"])
    outcome(driver)
    assert [job[1:3] for job in queue()] == [("TIMEOUT", "1:00"), ("COMPLETED", "1:00")]
    assert finished.items() < stamps("out").items()
    assert_same_tables("out", slow)


@pytest.mark.waits
def test_a_controller_that_is_away_for_minutes(queue, slow):
    driver = submit(SLOW, *site(), "--retries", "0")
    wait_for(lambda: stamps("out"))
    pause_the_controller(150)
    assert "controller does not answer" in outcome(driver)
    assert_same_tables("out", slow)


@pytest.mark.waits
def test_a_controller_that_pauses_during_submission_gets_no_job_twice(queue):
    study = SMALL | {
        "algorithms": {f"td {k}": {"algorithm": "td"} for k in range(21)},
        "chunks": 21,
    }
    driver = submit(study, *site(account="unlimited"), "--retries", "0")
    wait_for(queue)
    pause_the_controller(100)
    assert "controller does not answer" in outcome(driver)
    assert states(queue()) == ["COMPLETED"] * 21
    assert_same_tables("out", run(study))


@pytest.mark.waits
def test_a_shard_that_shows_late(queue, slow):
    """A stand-in for NFS, which cannot be had here: the file is hidden for a while."""
    driver = submit(SLOW, *site(), "--retries", "0")
    shard = Path("out/shards", next(iter(wait_for(lambda: stamps("out")))))
    shard.rename("hidden")
    wait_for(lambda: Path("out/logs/rerun-1.log").exists())
    time.sleep(40)
    Path("hidden").rename(shard)
    outcome(driver)
    assert_same_tables("out", slow)
