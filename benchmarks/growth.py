"""Studies that are large in each way, beside what `plan` said: python -m benchmarks.growth

They run without figures, on two cores.
"""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
import yaml

from benchmarks import chosen
from benchmarks.processes import PAPER, measure, megabytes_in
from offpolicy.common.formatting import aligned

RULES = """import offpolicy


@offpolicy.algorithm
def replay(s, t, alpha):
    u = t.past(t.random() * (t.step + 1))
    s.w += alpha * u.rho * (u.r + u.gamma_next * (s.w @ u.x_next) - s.w @ u.x) * u.x
"""
UNITS = {"s": 1, "min": 60, "h": 3600}


def step_sizes(count, smallest=-18, largest=0):
    return (2 ** np.linspace(smallest, largest, count)).tolist()


def shape(instances, runs, steps, algorithm=None, **keys):
    entry = algorithm or {"algorithm": "gtd", "lambda": 0.9, "eta": 1}
    algorithms = {"a": entry | {"alpha": step_sizes(instances, -14, -9)}}
    return {"task": "collision", "runs": runs, "steps": steps, "algorithms": algorithms} | keys


def paper(count=19, **changes):
    keys = yaml.safe_load(PAPER.read_text(encoding="utf-8"))
    return keys | {"grid": keys["grid"] | {"alpha": step_sizes(count)}} | changes


WIDE = {"name": "collision", "length": 300, "turnaway": 0.01, "features": 200}
ONE_GRID = {"algorithms": {"etd_beta": {"beta": [0, 0.2, 0.4, 0.6, 0.8, 1]}}}
STUDIES = {
    "shape 1 × 10,000 × 20,000": shape(1, 10_000, 20_000),
    "shape 12 × 5,000 × 3,000": shape(12, 5000, 3000),
    "shape 1 × 100,000 × 100": shape(1, 100_000, 100),
    "shape 200 × 20,000 × 100": shape(200, 20_000, 100),
    "shape 1 × 1 × 10⁸": shape(1, 1, 10**8),
    "shape 1 × 8 × 10⁸": shape(1, 8, 10**8, rerun_runs=1),
    "shape replay, 1 × 1 × 10⁸": shape(1, 1, 10**8, {"algorithm": "rules.py:replay"}),
    "shape Rooms, 4 × 200 × 20,000": shape(4, 200, 20_000, task="rooms"),
    "shape 10 episodes, 20 × 5,000": shape(20, 5000, None, task="random_walk", episodes=10),
    "shape 200 features, 4 × 100 × 2,000": shape(4, 100, 2000, task=WIDE),
    "grid of ETD(λ, β)": paper(**ONE_GRID),
    "grid, 10× the instances": paper(190, **ONE_GRID),
    "grid, 10× the runs": paper(runs=500, **ONE_GRID),
    "grid, 10× the steps": paper(steps=200_000, **ONE_GRID),
    "the paper's study": paper(),
}


def planned(output):
    """Seconds of CPU, megabytes a job, and megabytes on disk."""
    plain = output.replace(",", "")
    time, unit = re.search(r"CPU time +([\d.]+) (\w+)", plain).groups()
    sizes = (float(re.search(rf"{row} +([\d.]+) MB", plain)[1]) for row in ("Memory", "Disk"))
    return float(time) * UNITS[unit], *sizes


def main():
    rows = [["study", "wall, s", "CPU, s (plan)", "largest process, MB (plan)", "disk, MB (plan)"]]
    for name in chosen(STUDIES):
        with tempfile.TemporaryDirectory() as scratch:
            experiment, out = Path(scratch, "study.yaml"), Path(scratch, "out")
            experiment.write_text(json.dumps(STUDIES[name]))
            Path(scratch, "rules.py").write_text(RULES)
            options = experiment, "--out", out, "--no-figures", "-j2"
            plan, usage = planned(measure("plan", *options).output), measure("run", *options)
            found = usage.cpu, usage.megabytes, megabytes_in(out)
        pairs = (f"{real:,.1f} ({said:,.0f})" for real, said in zip(found, plan, strict=True))
        rows.append([name, f"{usage.wall:.1f}", *pairs])
    print(aligned(rows))
    with tempfile.TemporaryDirectory() as out:
        million = measure("plan", PAPER, "--out", out, "--config", f"grid.alpha={step_sizes(869)}")
        print(f"{million.output.splitlines()[0]}\n  plan: {million}")


if __name__ == "__main__":
    main()
