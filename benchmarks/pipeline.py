"""Whole runs of the command, beside JAX's kernel alone: python -m benchmarks.pipeline"""

import json
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

import yaml

from benchmarks.processes import PAPER, fresh_run, measure, megabytes_in

# What JAX's time for each label is taken from. The cheaper neighbour, where there is a choice.
STAND_INS = {"proximal_gtd2": "Proximal GTD2", "etd": "ETD", "etd_beta": "ETD"}
STAND_INS |= dict.fromkeys(["gtd", "gtd2", "htd", "tdrc", "tdrc_tuned"], "GTD")
STAND_INS |= dict.fromkeys(["td", "tree_backup", "vtrace", "abtd"], "TD")


def jax_seconds():
    """For each label of the paper's study, on one core."""
    from benchmarks.engine import CASES, Contest, pin_to_one_core, read_experiment

    pin_to_one_core()
    ns = {case.name: Contest(case).jax_ns() for case in CASES if case.name in STAND_INS.values()}
    paper = read_experiment(PAPER)
    return {
        label: len(entrant) * paper.runs * paper.steps * ns[STAND_INS[label]] / 1e9
        for label, entrant in paper.entrants.items()
    }


def kernel_share():
    """Of the CPU time in the paper's sweep and rerun jobs, how much the compiled code takes."""
    import offpolicy
    from offpolicy.engine.native import Compiled
    from offpolicy.steps import Worker

    spent = {"kernel": [], "jobs": []}

    def timing(name, function, counts=lambda *_: True):
        def timed(*arguments):
            start = time.thread_time()
            function(*arguments)
            spent[name] += [time.thread_time() - start] * counts(*arguments)

        return timed

    kernel = timing("kernel", Compiled.__call__, lambda code, _: "lanes" in code.kinds)
    jobs = timing("jobs", Worker.do, lambda _, step, *rest: step in ("sweep", "rerun"))
    with mock.patch.object(Compiled, "__call__", kernel), mock.patch.object(Worker, "do", jobs):
        offpolicy.run(PAPER, progress=False)
    return sum(spent["kernel"]), sum(spent["jobs"])


def apart(function):
    """In a process of its own, whose memory and CPU affinity the measured runs do not inherit."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function).result()


def main():
    jax = apart(jax_seconds)
    with tempfile.TemporaryDirectory() as scratch:
        out, gtd = Path(scratch, "out"), Path(scratch, "gtd.yaml")
        print(measure("plan", PAPER, "--out", out, "-j2").output.split("\n\n")[-1])
        whole = measure("run", PAPER, "--out", out, "-j2")
        print(f"The paper's study: {whole}, {megabytes_in(out):.0f} MB on disk")
        total = sum(jax.values())
        print(
            f"  JAX's kernels would take {total:.0f} s of CPU, "
            f"or on two cores {total / 2 / whole.wall:.1f}× as long"
        )
        print(f"Nothing to do: {measure('run', PAPER, '--out', out)}")
        shutil.rmtree(out / "figures")
        (out / "report.html").unlink()
        print(f"Figures and report again: {measure('run', PAPER, '--out', out, '-j2')}")

        keys = yaml.safe_load(PAPER.read_text(encoding="utf-8"))
        gtd.write_text(json.dumps(keys | {"algorithms": {"gtd": keys["algorithms"]["gtd"]}}))
        alone = fresh_run(gtd, "--no-figures", "-j1")
        print(f"The GTD grid: {alone}. JAX's kernel takes {jax['gtd'] / alone.cpu:.1f}× the CPU")

    one, two = (fresh_run(PAPER, "--no-figures", f"-j{cores}") for cores in (1, 2))
    print(
        f"Without figures, one core: {one}\n  two cores: {two}, {one.wall / two.wall:.2f}× as fast"
    )
    kernel, jobs = apart(kernel_share)
    print(f"  kernel {kernel:.1f} s, the rest of simulating {jobs - kernel:.1f} s")
    print(f"  all but the kernel is {1 - kernel / two.cpu:.0%} of the CPU time on two cores")
    print(f"quick.yaml without figures: {fresh_run(PAPER.with_name('quick.yaml'), '--no-figures')}")


if __name__ == "__main__":
    main()
