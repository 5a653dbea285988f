"""Whatever stops a run, the same command finishes it."""

import os
import re
import resource
import signal
from pathlib import Path

import psutil
import pytest

from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline.suite import Suite
from offpolicy.pipeline.worker import Worker

from support import (
    ROOT,
    SMALL,
    TWO_SHARDS,
    assert_same_tables,
    command,
    fresh_tables,
    run,
    stamps,
    start,
    wait_for,
    warm_command,
    write,
)

RUN = "run", "study.yaml", "--out", "out", "--no-figures", "-j1"
# Jobs are forks of the command, unless one of Snakemake's options is given.
EITHER_WAY = pytest.mark.parametrize("way", [(), ("--retries", "0")], ids=["forks", "Snakemake"])


@pytest.fixture(scope="module")
def unbroken():
    return fresh_tables(TWO_SHARDS)


def kill_the_job(driver):
    for child in psutil.Process(driver.pid).children(recursive=True):
        child.kill()


@EITHER_WAY
@pytest.mark.parametrize(
    "stop",
    [
        lambda driver: os.killpg(driver.pid, signal.SIGINT),
        lambda driver: os.killpg(driver.pid, signal.SIGKILL),
        lambda driver: driver.kill(),
        kill_the_job,
    ],
    ids=["Ctrl-C", "kill the group", "kill the driver and orphan its job", "kill the job"],
)
def test_a_stopped_run_goes_on(stop, way, unbroken):
    write("study.yaml", TWO_SHARDS)
    driver = start(*RUN, *way)
    finished = wait_for(lambda: stamps("out"))
    stop(driver)
    assert driver.wait(60) != 0
    assert not Path("out/summary.parquet").exists()
    warm_command(*RUN)
    assert finished.items() < stamps("out").items()
    assert_same_tables("out", unbroken)
    assert "Traceback" not in driver.communicate(timeout=60)[0]


def test_a_second_run_is_refused_while_the_first_is_alive(unbroken):
    write("study.yaml", TWO_SHARDS)
    driver = start(*RUN)
    wait_for(lambda: Path("out/resolved.yaml").exists())
    driver.send_signal(signal.SIGSTOP)  # Or it might finish first.
    second = warm_command(*RUN, check=False)
    driver.send_signal(signal.SIGCONT)
    assert second.returncode == 2
    assert f"another command is alive there (process {driver.pid}" in second.stderr
    driver.communicate(timeout=120)
    assert_same_tables("out", unbroken)


@EITHER_WAY
def test_a_write_that_fails_loses_nothing(way):
    """A limit on file size makes writes fail midway, as a full disk does, and needs no root."""
    study = SMALL | {"algorithms": {"td": None, "gtd": {"eta": "2^-20 .. 2^0"}}}
    write("study.yaml", study)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    failed = command(*RUN, *way, check=False, preexec_fn=limit)
    assert failed.returncode != 0
    assert str(Path("out/logs/sweep-1.log").absolute()) in failed.stderr
    assert "File too large" in failed.stderr
    warm_command(*RUN)
    assert_same_tables("out", fresh_tables(study))


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "folder"),
    [
        (Path.unlink, "shards"),
        (lambda path: os.truncate(path, 500), "shards"),
        (flip_a_byte, "rerun/shards"),
    ],
    ids=["deleted", "truncated", "corrupted"],
)
def test_a_bad_shard_is_named_and_rebuilt(harm, folder):
    run(write("study.yaml", SMALL), "out")
    before = stamps("out", "**/shards/*")
    victim = min(Path("out", folder).iterdir())
    harm(victim)
    assert victim.name in warm_command(*RUN).stderr
    assert {name for name, _ in stamps("out", "**/shards/*").items() - before.items()} == {
        victim.name
    }
    assert_same_tables("out", fresh_tables(SMALL))


def test_a_damaged_table_is_made_again():
    before = stamps(run(SMALL, "out").folder)
    os.truncate("out/curves.parquet", 10)
    assert_same_tables(run(SMALL, "out"), fresh_tables(SMALL))
    assert stamps("out") == before


def test_jobs_share_out_shards_and_a_retry_keeps_its_claims():
    suite = Suite(read_experiments(ROOT / "config/config.yaml"), Path("out"))
    plan = suite.plan(2)
    with suite.locked():
        suite.start(plan)
    worker, (first, second) = Worker(suite.workspace, plan), plan.jobs_of("sweep")
    slow = next(worker._claimed(first)).name
    fast = [piece.name for piece in worker._claimed(second)]
    assert sorted([slow, *fast]) == sorted(
        piece.name for piece in first.work_items + second.work_items
    )
    assert len(fast) > len(second.work_items)
    assert [piece.name for piece in worker._claimed(first)] == [slow]


def test_a_study_too_large_for_the_memory_allowed_is_refused_before_it_starts():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))

    # LSTD keeps a matrix over the features for each lane.
    wide = {"name": "collision", "features": 2000}
    write("study.yaml", SMALL | {"task": wide, "algorithms": "lstd"})
    refused = command(*RUN, check=False, preexec_fn=limit)
    assert refused.returncode == 2
    assert re.search(r"needs about 4\.\d GB of memory, and 4\.0 GB are allowed", refused.stderr)
    assert not Path("out/resolved.yaml").exists()
