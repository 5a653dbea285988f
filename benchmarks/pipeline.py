"""Whole runs of the command, beside JAX's kernel alone: python -m benchmarks.pipeline"""

import json
import os
import shutil
import tempfile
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
        name: len(label) * paper.runs * paper.steps * ns[STAND_INS[name]] / 1e9
        for name, label in paper.labels.items()
    }


def with_kernel_seconds(*arguments):
    """A fresh run, and the CPU time that its jobs spent in compiled code."""
    with tempfile.NamedTemporaryFile("r") as log:
        probe = {"PYTHONPATH": str(Path(__file__).with_name("probe")), "KERNEL_SECONDS": log.name}
        with mock.patch.dict(os.environ, probe):
            return fresh_run(*arguments), sum(map(float, log))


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
        alone, kernel = with_kernel_seconds(gtd, "--no-figures", "-j1")
        print(f"The GTD grid: {alone}, of which the kernel {kernel:.1f} s")
        print(f"  JAX's kernel takes {jax['gtd'] / alone.cpu:.1f}× the CPU")

    pairs = [
        [with_kernel_seconds(PAPER, "--no-figures", j) for j in ("-j1", "-j2")] for _ in range(3)
    ]
    for (one, _), (two, kernel) in pairs:
        print(f"Without figures, one core: {one}")
        print(f"  two cores: {two}, {one.wall / two.wall:.2f}× as fast")
        print(
            f"  the kernel takes {kernel:.1f} s, and all else {1 - kernel / two.cpu:.0%} of the CPU"
        )
    print(f"quick.yaml without figures: {fresh_run(PAPER.with_name('quick.yaml'), '--no-figures')}")


if __name__ == "__main__":
    main()
