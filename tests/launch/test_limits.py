"""Machines that lack something, as far as that can be had without a cluster."""

import errno
import fcntl
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from offpolicy import InputError
from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline.suite import Suite
from offpolicy.pipeline.worker import Worker
from offpolicy.store.folder import Folder

from support import SMALL, assert_same_tables, command, fresh_tables, run, warm_command, write

RUN = "run", "study.yaml", "--out", "out", "--no-figures"


def test_a_home_that_cannot_be_written():
    Path("file").touch()  # Not even root can make a folder in a file.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG")}
    write("study.yaml", SMALL)
    done = command(*RUN, "-j4", "-c8", env=environment | {"HOME": str(Path("file").absolute())})
    assert_same_tables("out", fresh_tables(SMALL))
    assert "\r" not in done.stderr, "progress in a log file is plain lines"


def test_snakemake_s_own_errors_are_shown():
    write("study.yaml", SMALL)
    done = warm_command(*RUN, "no_such_target", check=False)
    assert done.returncode == 1
    assert "No rule to produce no_such_target" in done.stderr


@pytest.mark.parametrize("patience", [0, 30])
def test_a_job_waits_for_a_shard_that_shows_late(patience):
    suite = Suite(read_experiments(SMALL), Path("out"))
    plan = suite.plan(None, patience=patience)
    with suite.locked():
        suite.start(plan)
        worker = Worker(suite.workspace)
        worker.do("sweep-1")
        shard = next(Path("out/shards").iterdir())
        hidden = shard.rename("hidden")
        if not patience:
            with pytest.raises(FileNotFoundError, match="raise --latency-wait"):
                worker.do("rerun-1")
            return
        threading.Timer(0.5, hidden.rename, [shard]).start()
        worker.do("rerun-1")
        worker.do("reduce")
    assert_same_tables("out", fresh_tables(SMALL))


def test_without_locks_a_live_run_is_still_known_and_a_dead_one_is_not(monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    folder = Folder(Path("out"))
    with folder.locked():
        mine = (folder.private / "lock").read_text()
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        (folder.private / "lock").write_text(mine.replace(str(os.getpid()), str(other.pid), 1))
        with pytest.raises(InputError, match="another command is alive"):
            run(SMALL, "out")
        other.communicate(b"\n")
    assert_same_tables(run(SMALL, "out"), fresh_tables(SMALL))
