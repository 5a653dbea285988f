"""The command beside earlier releases, on two cores: python -m benchmarks.release

They are taken from git, and run with the libraries that are installed.
"""

import compileall
import io
import json
import shutil
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

import yaml

from benchmarks import chosen
from benchmarks.processes import PAPER, ROOT, measure, megabytes_in

RELEASES = {"release 0.1": "db7c0ca", "release 0.2": "be4c760"}
QUICK = PAPER.with_name("quick.yaml")
RULE = """import offpolicy


@offpolicy.algorithm(vectors="z")
def scaled(s, t, alpha, lambda_):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += {factor} * alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z
"""
TUTORIAL_RULE = """import offpolicy


@offpolicy.algorithm(vectors="z")
def normalised_td(s, t, alpha, lambda_, damping=0.01):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    s.w += alpha / ({factor} + damping * (s.z @ s.z)) * delta * s.z
"""


def unpack(commit, folder):
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


class Contest:
    """Runs commands with each version in turn. Each has a result folder of its own."""

    def __init__(self, sources, scratch):
        self.sources = sources
        self.outs = {version: scratch / f"out of {version}" for version in sources}

    def waits(self, version, arguments):
        """Returns the seconds until the answer, the top page and the end, and those of CPU."""
        out, start = self.outs[version], time.time()
        usage = measure("run", *arguments, "--out", out, "-j2", source=self.sources[version])
        page = out / "report.html"
        written = page.stat().st_mtime - start if page.exists() else 0
        waits = {"answer": usage.answer, "page": written, "end": usage.wall, "CPU": usage.cpu}
        return {name: seconds for name, seconds in waits.items() if seconds > 0}

    def compare(self, name, *arguments, turns=2, before_turn=lambda turn: None):
        """Prints the shortest of each wait, and how many times as long it was in each release."""
        by_version = {version: [] for version in self.sources}
        for turn in range(turns):
            before_turn(turn)
            for version, results in by_version.items():
                results.append(self.waits(version, arguments))
        shortest = {
            version: {wait: min(result[wait] for result in results) for wait in results[0]}
            for version, results in by_version.items()
        }
        print(name)
        for version, waits in shortest.items():
            cells = [
                f"{wait} {seconds:5.1f} s ({seconds / shortest['now'][wait]:.2f}×)"
                for wait, seconds in waits.items()
            ]
            print(f"  {version:12}", "   ".join(cells), flush=True)

    def start_afresh(self, _):
        for out in self.outs.values():
            shutil.rmtree(out, ignore_errors=True)


def quick(sources, scratch):
    contest = Contest(sources, scratch)
    contest.compare("quick.yaml", QUICK, before_turn=contest.start_afresh)
    contest.compare("Without figures", QUICK, "--no-figures", before_turn=contest.start_afresh)


def paper(sources, scratch):
    """The whole study, and then the wait after editing a rule that was added to it."""
    contest = Contest(sources, scratch)
    keys = yaml.safe_load(PAPER.read_text(encoding="utf-8"))
    keys["algorithms"]["mine"] = {"algorithm": "mine.py:scaled"}
    (with_rule := scratch / "with_rule.yaml").write_text(json.dumps(keys))

    def edit(turn):
        (scratch / "mine.py").write_text(RULE.format(factor=0.9 - turn / 10))

    contest.compare("The paper's study", PAPER, turns=1)
    print(f"  {megabytes_in(contest.outs['now']):.0f} MB on disk")
    contest.compare("Nothing to do", PAPER)
    contest.compare("With one rule added", with_rule, turns=1, before_turn=lambda _: edit(-1))
    contest.compare("After an edit to that rule", with_rule, turns=3, before_turn=edit)


def race(sources, scratch):
    """The tutorial's race, which release 0.1 could not run."""
    contest = Contest({name: sources[name] for name in ("now", "release 0.2")}, scratch)
    rules = scratch / "my_rules.py"

    def edit(turn):
        rules.write_text(TUTORIAL_RULE.format(factor=1.1 + turn / 10))

    rules.write_text(TUTORIAL_RULE.format(factor=1))
    contest.compare("The race", rules, before_turn=contest.start_afresh)
    print(f"  {megabytes_in(contest.outs['now']):.0f} MB on disk")
    contest.compare("After an edit to the rule", rules, before_turn=edit)
    contest.compare("Nothing to do", rules, turns=3)


CASES = {"quick": quick, "paper": paper, "race": race}


def main():
    names = chosen(CASES)
    with tempfile.TemporaryDirectory() as top:
        sources = {"now": ROOT} | {
            name: unpack(commit, Path(top, commit)) for name, commit in RELEASES.items()
        }
        for source in sources.values():
            compileall.compile_dir(source / "src", quiet=1)
        for name in names:
            Path(top, name).mkdir()
            CASES[name](sources, Path(top, name))


if __name__ == "__main__":
    main()
