"""Threads and forks run a plan under one scheduler, with the same logs, notices and limit."""

import os
import threading
from pathlib import Path

import pytest

from offpolicy import InputError, api
from offpolicy.common import parallel
from offpolicy.pipeline.worker import Worker

from support import SMALL, command, run, write


def logs_in(folder):
    return {log.stem.partition("-")[0] for log in Path(folder, "logs").iterdir() if log.read_text()}


def test_threads_and_forks_log_each_job():
    write("study.yaml", SMALL)
    command("run", "study.yaml", "--out", "forks", "--no-figures")
    run(SMALL, "threads")
    assert logs_in("forks") == {"sweep", "rerun", "reduce"}
    assert logs_in("threads") == {"sweep", "rerun", "reduce", "solve", "analyse"}


def test_a_script_is_told_of_a_damaged_shard(capsys):
    shard = next(run(SMALL, "out").folder.glob("shards/*"))
    os.truncate(shard, 10)
    run(SMALL, "out")
    assert f"{shard} is damaged" in capsys.readouterr().err


def test_a_job_s_error_reaches_the_script_and_its_log():
    def late(s, t, alpha):
        assert t.step < 350, "too late"
        s.w += alpha * t.x

    with pytest.raises(InputError, match="too late"):
        run(SMALL | {"algorithms": {"late": {"algorithm": late}}, "grid": {"alpha": 0.1}}, "out")
    assert "too late" in Path("out/logs/sweep-1.log").read_text()
    assert run(SMALL, "out").table("summary").num_rows == 18, "the folder is not left locked"


@pytest.mark.parametrize("cores", [1, 2])
def test_threads_take_as_many_cores_as_there_are(monkeypatch, cores):
    do, running, counts = Worker.do, set(), []
    all_there = threading.Barrier(cores, timeout=60)

    def counted(worker, name, *arguments):
        running.add(name)
        if name.startswith("sweep"):
            all_there.wait()
        counts.append(len(running))
        do(worker, name, *arguments)
        running.remove(name)

    monkeypatch.setattr(api, "available_cores", lambda: cores)
    monkeypatch.setattr(Worker, "do", counted)
    run(SMALL | {"algorithms": ["td", "etd", "vtrace", "tree_backup"]})
    assert max(counts) == cores


def test_nothing_is_forked_where_that_is_unsafe(monkeypatch):
    monkeypatch.setattr(parallel, "CAN_FORK", False)
    assert set(parallel.forked_map(lambda _: os.getpid(), range(4), 2)) == {os.getpid()}
