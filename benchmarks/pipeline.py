"""The GTD grid through the command, beside JAX's kernel alone: python -m benchmarks.pipeline"""

import json
import tempfile
from pathlib import Path

import yaml

from benchmarks.processes import PAPER, apart, fresh_run


def kernel_seconds():
    """The engine's and JAX's for the whole grid, from their speed on part of one run."""
    from benchmarks.engine import CASES, Contest, pin_to_one_core, read_experiment

    pin_to_one_core()
    contest = Contest(next(case for case in CASES if case.name == "GTD"))
    paper = read_experiment(PAPER)
    work = len(paper.labels["gtd"]) * paper.runs * paper.schedule.steps / 1e9
    return work * contest.nanoseconds("engine", contest.engine, 7), work * contest.jax_ns()


def main():
    keys = yaml.safe_load(PAPER.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as scratch:
        grid = Path(scratch, "gtd.yaml")
        grid.write_text(json.dumps(keys | {"algorithms": {"gtd": keys["algorithms"]["gtd"]}}))
        one, two = (fresh_run(grid, "--no-figures", cores) for cores in ("-j1", "-j2"))
    kernel, jax = apart(kernel_seconds)
    print(f"The GTD grid without figures, on one core: {one}. Its kernel is about {kernel:.1f} s")
    print(f"  JAX's kernel would take {jax:.0f} s, which is {jax / one.cpu:.1f}× the CPU")
    print(f"  On two cores: {two}, {one.wall / two.wall:.2f}× as fast")


if __name__ == "__main__":
    main()
