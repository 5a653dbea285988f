"""What it costs to check a user's kernel to the end of a run: python -m benchmarks.rule_check

The command is timed after an edit to the rule, beside a copy of the package without that check.
"""

import compileall
import json
import shutil
import tempfile
from pathlib import Path

import yaml

from benchmarks import chosen
from benchmarks.processes import PAPER, ROOT, measure
from benchmarks.release import RULE

TURNS = 3
MINE = {"mine": {"algorithm": "mine.py:scaled"}}
GRID = {"alpha": "2^-14 .. 2^0", "lambda": [0, 0.5, 0.9, 1]}
ONE = {"alpha": 2**-12, "lambda": 0.9}
CASES = {
    "paper": yaml.safe_load(PAPER.read_text(encoding="utf-8")),
    "race": yaml.safe_load(PAPER.with_name("suite.yaml").read_text(encoding="utf-8")),
    "small": {"runs": 20, "steps": 10_000, "grid": GRID, "algorithms": {"td": None}},
    "long": {"runs": 1, "steps": 10**8, "grid": ONE, "algorithms": {}},
}


def without_the_check(folder):
    for name in ("src", "workflow", "config", "cluster"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("Snakefile", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    with (folder / "src/offpolicy/simulation/rule_check.py").open("a") as file:
        file.write("\n\ndef check_to_the_end(*arguments):\n    return 0\n")
    compileall.compile_dir(folder / "src", quiet=1)
    return folder


def compare(name, sources, scratch):
    file, keys = scratch / f"{name}.yaml", CASES[name]
    task = {} if "tasks" in keys else {"task": "collision"}
    file.write_text(json.dumps(task | keys | {"algorithms": keys["algorithms"] | MINE}))
    usages = []
    for turn in range(1 + TURNS):  # The first runs the baselines too, and does not count.
        (scratch / "mine.py").write_text(RULE.format(factor=0.9 - turn / 10))
        outs = (scratch / f"{name}-{k}" for k in range(len(sources)))
        pairs = zip(sources, outs, strict=True)
        usages.append([measure("run", file, "--out", o, "-j2", source=s) for s, o in pairs])
    checked, bare = (min(own, key=lambda u: u.wall) for own in zip(*usages[1:], strict=True))
    share = 1 - bare.wall / checked.wall
    print(f"{name}: {checked}\n  without: {bare}. The check is {share:.0%} of the wait", flush=True)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        sources = ROOT, without_the_check(Path(scratch, "bare"))
        for name in chosen(CASES):
            compare(name, sources, Path(scratch))


if __name__ == "__main__":
    main()
