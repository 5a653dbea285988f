"""What several test files share."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import warm_python
import yaml

import offpolicy
from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.engine.data.trajectory import trajectories_of_run
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.uncompiled import states as states_of
from offpolicy.experiment.reading import experiment_without_labels
from offpolicy.inputs.entry import Entry
from offpolicy.measures.forms import exact_form, norm_of
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation.kinds import source_of
from offpolicy.tracer.tracing import trace

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
OFFPOLICY = [sys.executable, "-m", "offpolicy"]
SNAKEMAKE = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile"]
TABLES = ["summary", "runs", "curves", "best", "rerun/summary", "rerun/runs", "rerun/curves"]
SMALL = {
    "task": "collision",
    "runs": 3,
    "steps": 400,
    "grid": {"alpha": [2**-7, 2**-4, 1], "lambda": [0, 0.9]},
    "algorithms": {"td": None, "gtd": {"eta": [1, 64]}},
}
# Several shards of about two seconds each, so that a test can step in between them.
SLOW = {
    "task": "collision",
    "runs": 4,
    "steps": 1_000_000,
    "grid": {"alpha": "2^-24 .. 2^-9", "lambda": [0, 0.5]},
    "algorithms": {"gtd": {"eta": "2^-14 .. 2^1"}, "gtd2": {"eta": "2^-6 .. 2^1"}},
}
# A fraction of a second each, which is enough for a test that acts at once.
TWO_SHARDS = SLOW | {
    "steps": 100_000,
    "algorithms": dict.fromkeys(["gtd", "gtd2"], SLOW["algorithms"]["gtd2"]),
}
LABELS = ["etd", "td", "gtd", "gtd2", "htd", "proximal_gtd2", "tdrc", "tree_backup"]
# The lowest mean auc on the authors' data, by λ.
LOWEST = {
    0: [0.125, 0.326, 0.334, 0.332, 0.330, 0.181, 0.327, 0.326],
    0.9: [0.098, 0.102, 0.100, 0.102, 0.104, 0.097, 0.102, 0.175],
    1: [0.105, 0.105, 0.105, 0.105, 0.106, 0.104, 0.105, 0.162],
}
VALUES = {"alpha": 2**-7, "lambda_": 0.7, "eta": 0.5, "beta": 0.6, "zeta": 0.7, "reg": 0.3}
VALUES |= {"n": 3, "gem_alpha": 2**-7, "gem_beta": 0.01}


def run(experiment, out=None, **options):
    return offpolicy.run(experiment, out, progress=False, **options)


def stopping_at_the_tables():
    """Returns a context in which `offpolicy.run` stops where `--no-figures` does.

    The statistics and the exact solutions are two thirds of a small run.
    """
    return mock.patch(
        "offpolicy.api.Suite", lambda studies, out, _: Suite(studies, out, ["reduce"])
    )


def fresh_tables(experiment):
    """Runs in a new folder, and makes no more than `assert_same_tables` reads."""
    with stopping_at_the_tables():
        return run(experiment)


def write(path, experiment):
    Path(path).write_text(yaml.safe_dump(experiment, allow_unicode=True), encoding="utf-8")
    return Path(path)


def command(*arguments, program=OFFPOLICY, check=True, **options):
    done = subprocess.run(
        [*program, *arguments], capture_output=True, text=True, timeout=300, **options
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def warm_command(*arguments, program=OFFPOLICY, **options):
    """Does what `command` does, without the seconds of starting Python. See warm_python.py."""
    python = warm_python.path(yaml.safe_dump(SMALL))
    return command(*arguments, program=[python, *program[1:]], **options)


def assert_compiles(file):
    """Has pdflatex set a table or a PGF figure, or skips the rest of the test if it is missing."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not on the PATH")
    shutil.copy(file, "part.tex")
    package = "pgf" if Path(file).suffix == ".pgf" else "booktabs"
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{{package}}}"
        r"\begin{document}\input{part}\end{document}"
    )
    command("-halt-on-error", "paper.tex", program=["pdflatex"], errors="replace")


def start(*arguments):
    """A run in a process group of its own."""
    return subprocess.Popen(
        [*OFFPOLICY, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def table(folder, name):
    return pd.read_parquet(Path(getattr(folder, "folder", folder)) / f"{name}.parquet")


def assert_same_tables(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(table(first, name), table(second, name), check_exact=True)


def stamps(folder, pattern="shards/*.parquet"):
    """Changes when a file is written again."""
    return {f.name: (os.stat(f).st_ino, f.stat().st_mtime_ns) for f in Path(folder).glob(pattern)}  # noqa: PTH116


def experience(task, steps=300, **keys):
    keys = {"task": task, "steps": steps, "algorithms": "none are read"} | keys
    return source_of(experiment_without_labels(Entry(keys, "experiment"), "experiment"))


def named(algorithm):
    return CATALOGUE[algorithm].algorithm if isinstance(algorithm, str) else algorithm


def values_for(algorithm, **changes):
    parameters = named(algorithm).parameters
    values = {name: VALUES.get(name, default) for name, default in parameters.items()}
    return values | changes


def sweep_of(algorithm, data, **parameters):
    """It fails unless the algorithm compiles."""
    values = values_for(algorithm, **parameters)
    columns = dict(
        zip(values, np.broadcast_arrays(*map(np.atleast_1d, values.values())), strict=True)
    )
    grid = {name: tuple(np.unique(column).tolist()) for name, column in columns.items()}
    size, built_in = data.sampler.features(0).shape[1], isinstance(algorithm, str)
    program = trace(named(algorithm), [grid], size, built_in)
    assert not program.obstacle, program.obstacle
    return DenseLearners(program, columns)


def by_step(data, run=0, measures=("ve",)):
    task, steps = data.model, data.schedule.steps
    return trajectories_of_run(task, data.sampler.run(run), measures, np.arange(steps + 1))


def compiled(algorithm, data, run=0, measures=("ve",), **parameters):
    """Measure × step × instance: the error before every step."""
    return sweep_of(algorithm, data, **parameters).error_sums(by_step(data, run, measures))


def weight_history(algorithm, data, run=0, **parameters):
    """Target × step × feature: the uncompiled rule's weights before each step."""
    values, history = values_for(algorithm, **parameters), []
    for trajectory in by_step(data, run):
        with np.errstate(all="ignore"):
            weights = [v["w"] for v in states_of(named(algorithm), values, trajectory, strict=True)]
        updates = trajectory.updates_before(np.arange(data.schedule.steps))
        history.append(np.array(weights)[np.minimum(updates, len(weights) - 1)])
    return np.array(history)


def error(measure, model, features, weights):
    """The mean over targets of a measure. `weights` is target × … × feature."""
    forms = (exact_form(measure, model, k, features) for k in range(len(model.targets)))
    return np.mean([norm_of(measure, *pair) for pair in zip(forms, weights, strict=True)], axis=0)


def uncompiled(algorithm, data, run=0, measure="ve", **parameters):
    """The error before each step: inf from the first one that is not finite."""
    history = weight_history(algorithm, data, run, **parameters)
    with np.errstate(all="ignore"):
        curve = error(measure, data.model, data.sampler.features(run), history)
    return np.where(np.logical_and.accumulate(np.isfinite(curve)), curve, np.inf)


def random_task(generator, states, features, density=1.0):
    """An episodic MDP with random everything, and features with that share of non-zeros."""
    rows = []
    for state in range(states):
        for action in range(2):
            ahead = [(state + 1) % states, int(generator.integers(states)), "end"]
            for to, p in zip(ahead, generator.dirichlet([6, 6, 2]), strict=True):
                rows.append(
                    {
                        "state": state,
                        "action": action,
                        "next": to,
                        "probability": p,
                        "reward": generator.normal(),
                    }
                )
    target = generator.dirichlet([5, 5], states)
    target[0] = 1, 0
    x = generator.normal(size=(states, features)) * (generator.random((states, features)) < density)
    return offpolicy.Task(
        states=states,
        actions=2,
        gamma=0.9,
        start=0,
        transitions=rows,
        behaviour=generator.dirichlet([20, 20], states),
        target=target,
        features=x / np.sqrt(max(1, features * density)),
    )
