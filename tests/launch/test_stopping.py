"""Ctrl-C ends a run at once and in one line, and a job that a signal killed says which."""

import ctypes
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from offpolicy.common.parallel import WorkerKilled, forked_map

from support import OFFPOLICY, SMALL, SNAKEMAKE, command, wait_for, warm_command, write

# One call of its kernel takes many minutes, so a stop that waits for it fails the test.
ENDLESS = {
    "task": {"name": "random_mdp", "states": 700, "features": "tabular"},
    "runs": 1,
    "steps": 250_000,
    "evaluate_every": 100_000,
    "algorithms": {"lstd": {"alpha": 1, "lambda": 0.5}},
}
# It runs uncompiled, and crawls after step 400.
STUCK_RULE = """
import time
import offpolicy

@offpolicy.algorithm
def stuck(s, t, alpha):
    if int(t.step) > 400:
        time.sleep(0.1)
    s.w += alpha * t.x
"""
STUCK = {"task": "collision", "runs": 1, "steps": 20_000}
STUCK |= {"algorithms": {"stuck": {"algorithm": "rule.py:stuck", "alpha": 1e-6}}}
CALL = "import offpolicy; offpolicy.run('study.yaml', 'out')"
RUN = *OFFPOLICY, "run", "study.yaml", "--out", "out", "--no-figures"
WAYS = {
    "forks": (STUCK, RUN),
    "forks in a kernel": (ENDLESS, RUN),
    "command": (ENDLESS, (*RUN, "--retries", "0")),  # The option makes it call Snakemake.
    "snakemake": (
        ENDLESS,
        (*SNAKEMAKE, "-c2", "--configfile", "study.yaml", "--config", "out=out"),
    ),
    "script": (ENDLESS, (sys.executable, "-c", CALL)),
}


def started(experiment, words):
    """Starts a run, and returns once its job is at work."""
    Path("rule.py").write_text(STUCK_RULE)
    write("study.yaml", experiment)
    with Path("said").open("w") as said:
        driver = subprocess.Popen(words, stdout=said, stderr=said, start_new_session=True)
    log = Path("out/logs/sweep-1.log")
    wait_for(lambda: driver.poll() is not None or (log.exists() and log.read_text()))
    assert driver.poll() is None, Path("said").read_text()
    return driver


def living(processes):
    return [p for p in processes if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize(
    ("way", "send"),
    [*((way, os.killpg) for way in WAYS), ("forks", os.kill), ("command", os.kill)],
)
def test_ctrl_c_ends_everything_with_one_line(way, send):
    driver = started(*WAYS[way])
    if way == "command":
        shown = warm_command("show", "out").stdout
        assert f"A command is under way (process {driver.pid}" in shown
        assert "0 of 1 shards" in shown
    children = psutil.Process(driver.pid).children(recursive=True)
    before = Path("said").read_text()
    send(driver.pid, signal.SIGINT)
    assert driver.wait(30) == 130
    after = Path("said").read_text().removeprefix(before).splitlines()
    (line,) = (line for line in after if "% after" not in line)
    assert line.startswith("Stopped. The same ")
    wait_for(lambda: not living(children), seconds=5)
    if way == "command":
        assert "Its last command stopped at " in warm_command("show", "out", check=False).stderr


NOTEBOOK = """
import os, signal, sys, threading, time, types
import offpolicy

sys.modules["IPython"] = types.SimpleNamespace(get_ipython=lambda: True, version_info=(9,))

def press_in_the_kernel():
    while not any(f.f_code.co_name == "call" and "groups" in f.f_locals["self"].kinds
                  for f in sys._current_frames().values() if "native" in f.f_code.co_filename):
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=press_in_the_kernel, daemon=True).start()
try:
    offpolicy.run("study.yaml", "out", progress=False)
except KeyboardInterrupt as stop:
    assert not isinstance(stop, SystemExit) and stop._render_traceback_() == []
for thread in threading.enumerate()[1:]:
    thread.join(20)
assert threading.active_count() == 1, "the kernel is still running"
assert not os.path.exists("out/shards"), "what a stopped kernel left is no result"
tiny = {"task": "boyan", "runs": 2, "steps": 9, "algorithms": {"td": {"alpha": 1, "lambda": 0}}}
offpolicy.run(tiny, "out")
"""


def test_a_notebook_s_kernel_stops_and_can_run_again():
    write("study.yaml", ENDLESS)
    assert "Stopped. The same call" in command("-c", NOTEBOOK, program=[sys.executable]).stderr


@pytest.mark.parametrize("way", ["forks", "command"])
def test_a_killed_job_says_which_signal(way):
    driver = started(*WAYS[way])
    psutil.Process(driver.pid).children(recursive=True)[-1].kill()
    assert driver.wait(60) == 1
    said = Path("said").read_text()
    assert "sweep-1 did not finish. It was killed by signal 9 (SIGKILL)" in said
    assert "Error" not in said


def test_a_killed_worker_says_which_signal():
    with pytest.raises(WorkerKilled, match="signal 9"):
        list(forked_map(lambda _: os.kill(os.getpid(), signal.SIGKILL), range(2), 2))


def test_the_workers_of_a_killed_job_end_with_it():
    script = "import time; from offpolicy.common.parallel import forked_map as m\n"
    job = subprocess.Popen([sys.executable, "-c", f"{script}list(m(time.sleep, [600, 600], 2))"])
    workers = wait_for(lambda: len(found := psutil.Process(job.pid).children()) == 2 and found)
    job.kill()
    job.wait()
    wait_for(lambda: not living(workers), seconds=20)


def forbid_executable_memory():
    """Sets Linux's PR_SET_MDWE, which is what systemd's MemoryDenyWriteExecute does."""
    if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):
        os._exit(77)


def test_a_machine_that_forbids_executable_memory_says_so_before_any_job():
    write("study.yaml", SMALL)
    done = command(program=RUN, check=False, preexec_fn=forbid_executable_memory)
    if done.returncode == 77:
        pytest.skip("This kernel is older than Linux 6.3.")
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert "does not let a program run code that it has compiled" in line
