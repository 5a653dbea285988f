"""Runs the `offpolicy` command, and measures it with all its jobs."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAPER = ROOT / "config" / "config.yaml"


@dataclass(frozen=True)
class Usage:
    wall: float
    cpu: float
    megabytes: float  # Of the largest process.
    output: str
    answer: float  # The seconds until it printed anything but its progress.

    def __str__(self):
        return f"{self.wall:.1f} s, {self.cpu:.1f} s of CPU, {self.megabytes:.0f} MB"


def measure(*arguments, source=ROOT):
    """`source` is the checkout whose code runs."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as log:
        start = time.perf_counter()
        command = [sys.executable, "-m", "offpolicy", *map(str, arguments)]
        environment = os.environ | {"PYTHONPATH": str(source / "src")}
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, env=environment)
        with process.stdout as printed:
            printed.peek(1)
            answer = time.perf_counter() - start
            text = printed.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - start, status
        log.seek(0)
        if status:
            sys.exit(log.read())
        unit = 1e6 if sys.platform == "darwin" else 1e3
        cpu = usage.ru_utime + usage.ru_stime
        return Usage(wall, cpu, usage.ru_maxrss / unit, log.read() + text, answer)


def fresh_run(*arguments, source=ROOT):
    with tempfile.TemporaryDirectory() as out:
        return measure("run", *arguments, "--out", out, source=source)


def megabytes_in(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*")) / 1e6


def apart(function, *arguments):
    """In a process of its own, which leaves this one's memory and CPU affinity as they are."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
