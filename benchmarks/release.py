"""The command beside release 0.1, on two cores: python -m benchmarks.release

That release is taken from git, and runs with the libraries that are installed.
"""

import compileall
import io
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

import yaml

from benchmarks import chosen
from benchmarks.processes import PAPER, ROOT, fresh_run, measure, megabytes_in

RELEASE = "db7c0ca"
QUICK = PAPER.with_name("quick.yaml")
RULE = """import offpolicy


@offpolicy.algorithm(vectors="z")
def scaled(s, t, alpha, lambda_):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += {factor} * alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z
"""


def unpack_release(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def compare(name, work, sources, turns=1):
    """`work` is given a source and the number of the turn. Each source's quickest turn counts."""
    usages = [[work(source, turn) for source in sources] for turn in range(turns)]
    then, now = (min(own, key=lambda usage: usage.wall) for own in zip(*usages, strict=True))
    print(f"{name}: {now}\n  release 0.1: {then}, {then.wall / now.wall:.2f}× as long", flush=True)


def quick(sources, _):
    for name, options in {"with its report": (), "without": ("--no-figures",)}.items():

        def run(source, _, options=options):
            return fresh_run(QUICK, "-j2", *options, source=source)

        compare(f"quick.yaml, {name}", run, sources, turns=2)


def paper(sources, scratch):
    """The whole study, and then the wait after editing a rule that was added to it."""
    outs = {source: scratch / f"out-{k}" for k, source in enumerate(sources)}
    keys = yaml.safe_load(PAPER.read_text(encoding="utf-8"))
    keys["algorithms"]["mine"] = {"algorithm": "mine.py:scaled"}
    (with_rule := scratch / "with_rule.yaml").write_text(json.dumps(keys))

    def run(source, _, experiment=PAPER):
        return measure("run", experiment, "--out", outs[source], "-j2", source=source)

    def edit(source, turn):
        (scratch / "mine.py").write_text(RULE.format(factor=0.9 - turn / 10))
        return run(source, turn, with_rule)

    compare("The paper's study, with its report", run, sources)
    print(f"  {megabytes_in(outs[ROOT]):.0f} MB on disk")
    compare("Nothing to do", run, sources, turns=2)
    for source in sources:
        edit(source, -2)
    compare("After an edit to one added rule", edit, sources, turns=2)


CASES = {"quick": quick, "paper": paper}


def main():
    names = chosen(CASES)
    with tempfile.TemporaryDirectory() as scratch:
        sources = unpack_release(Path(scratch, "release")), ROOT
        for source in sources:
            compileall.compile_dir(source / "src", quiet=1)
        for name in names:
            CASES[name](sources, Path(scratch))


if __name__ == "__main__":
    main()
