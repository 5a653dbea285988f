"""The paper's study, ten times larger in each way: python -m benchmarks.growth"""

import tempfile

import numpy as np

from benchmarks.processes import PAPER, measure, megabytes_in


def step_sizes(count):
    return f"grid.alpha={(2 ** np.linspace(-18, 0, count)).tolist()}"


LARGER = {
    "the paper's study": "seed=0",
    "10× the instances": step_sizes(190),
    "10× the runs": "runs=500",
    "10× the steps": "steps=200000",
}


def main():
    base = None
    for name, override in LARGER.items():
        with tempfile.TemporaryDirectory() as out:
            options = PAPER, "--out", out, "--no-figures", "-j2", "--config", override
            planned = measure("plan", *options).output.splitlines()[-3:]
            usage = measure("run", *options)
            base = base or usage
            print(
                f"{name}: {usage}, {megabytes_in(out):.0f} MB stored, {usage.wall / base.wall:.1f}×"
            )
            print(
                "  planned:",
                "; ".join(" ".join(line.split(" in /")[0].split()) for line in planned),
            )
    with tempfile.TemporaryDirectory() as out:
        million = PAPER, "--out", out, "--config", step_sizes(869)
        planned = measure("plan", *million)
        print(planned.output.splitlines()[0])
        print(f"  plan: {planned}\n  dry run: {measure('run', *million, '--dry-run')}")


if __name__ == "__main__":
    main()
