"""Streams to test on, and TD(λ) written out for them."""

from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import offpolicy
from offpolicy.algorithms.random_numbers import DRAWS_PER_CALL, uniform
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.experiment.reading import read_experiment
from offpolicy.measures.forms import sampled_measures
from offpolicy.simulation.kinds import source_of
from offpolicy.tasks.streams.logged import STEPS_FILE
from offpolicy.tasks.streams.steps import step_type
from offpolicy.tasks.streams.stream import Evaluation

from support import run


def save(path, **columns):
    """Matrices become list columns."""
    lists = {k: list(v) if np.ndim(v[0]) else v for k, v in columns.items()}
    pq.write_table(pa.table(lists), path)
    return str(path)


def walk(steps, size=200, active=4, seed=0, ending=0.02):
    """Off-policy steps whose neighbours share some features, as under tile coding."""
    generator = np.random.default_rng(seed)
    share = size // active
    fresh = generator.integers(share, size=(steps + 1, active)) + share * np.arange(active)
    changed = np.where(generator.random(fresh.shape) < 0.6, np.arange(steps + 1)[:, None], 0)
    lists = np.take_along_axis(fresh, np.maximum.accumulate(changed), axis=0)
    return {
        "active": lists[:-1],
        "active_next": lists[1:],
        "reward": generator.normal(1, 1, steps),
        "gamma": np.where(generator.random(steps) < ending, 0, 0.9),
        "pi": generator.choice([0, 0.4, 0.5, 0.7], steps, p=[ending, 0.4 - ending, 0.3, 0.3]),
        "b": np.full(steps, 0.5),
    }


def one_hot(lists, size):
    rows = np.zeros((len(lists), size))
    np.put_along_axis(rows, lists, 1, axis=1)
    return rows


def densely(steps, size):
    lists = {"x": steps["active"], "x_next": steps["active_next"]}
    rest = {name: values for name, values in steps.items() if "active" not in name}
    return {name: one_hot(values, size) for name, values in lists.items()} | rest


def td_weights(steps, alpha, lambda_):
    """Before each of some dense steps."""
    w = z = np.zeros(steps["x"].shape[1])
    gamma, history = 0, []
    for k, (x, x_next) in enumerate(zip(steps["x"], steps["x_next"], strict=True)):
        history.append(w)
        z = steps["pi"][k] / steps["b"][k] * (gamma * lambda_ * z + x)
        w = w + alpha * (steps["reward"][k] + steps["gamma"][k] * w @ x_next - w @ x) * z
        gamma = 0 if "truncated" in steps and steps["truncated"][k] else steps["gamma"][k]
    return np.array(history)


def plain_returns(steps):
    """Returns each step's return as a sum forwards, or NaN if the steps break off too soon."""
    count = len(steps["gamma"])
    truncated = steps.get("truncated", np.zeros(count))
    returns = np.full(count, np.nan)
    for first in range(count):
        total, discount, ratio = 0, 1, 1
        for k in range(first, count):
            ratio *= steps["pi"][k] / steps["b"][k]
            total += discount * ratio * steps["reward"][k]
            discount *= steps["gamma"][k]
            if truncated[k] or not discount:
                break
        if discount < 1e-4:
            returns[first] = total
    return returns


def learned_steps(task, **keys):
    """Returns all the steps of a log's runs as rules see them, without running anything."""
    keys = {"task": task, "measures": "weight_norm", "rerun_runs": 0} | keys
    experiment = read_experiment(keys | {"algorithms": {"td": {"alpha": 0.1, "lambda": 0}}})
    Path("copy/resolved").mkdir(parents=True, exist_ok=True)
    experiment.record.files[STEPS_FILE](Path("copy", STEPS_FILE))
    stream = source_of(experiment, Path("copy")).stream
    return np.concatenate(
        [steps for run in experiment.sweep_range for steps in stream.stretches(run)]
    )


def plain_weights(algorithm, steps, size, random_key=0, **values):
    """Returns a rule's weights before each listed step and after the last. -1 lists nothing."""
    goes_on = 1 - steps.get("truncated", np.zeros(len(steps["b"])))

    def transition(k, random):
        t = SimpleNamespace(x=np.zeros(size), x_next=np.zeros(size), r=0.0, rho=1.0, step=k)
        t.gamma = steps["gamma"][k - 1] * goes_on[k - 1] if k > 0 else 0.0
        t.gamma_next, t.random, t.past = 0.0, random, lambda lag: transition(k - int(lag), random)
        if k >= 0:
            for x, listed in ((t.x, steps["active"][k]), (t.x_next, steps["active_next"][k])):
                x[listed[listed >= 0]] = 1
            t.r, t.gamma_next = steps["reward"][k], steps["gamma"][k]
            t.rho = steps["pi"][k] / steps["b"][k]
        return t

    def draws(k):
        return (uniform(random_key, k, call * DRAWS_PER_CALL) for call in count())

    s = SimpleNamespace(**{name: np.zeros((size,) * r)[()] for name, r in algorithm.ranks.items()})
    rule, history = algorithm.start(), [s.w.copy()]
    with np.errstate(all="ignore"):
        for k in range(len(steps["b"])):
            rule(s, transition(k, draws(k).__next__), **values)
            history.append(s.w.copy())
    return np.array(history)


def streamed_run(steps, size, rows=100, watched=None):
    """Returns listed steps as a run whose error, before each, is the mean |w| of some features."""
    records = np.zeros(len(steps["b"]), step_type(size, steps["active"].shape[1]))
    for name, values in steps.items():
        records[name] = values
    stretches = [(c, np.arange(len(c))) for c in np.split(records, range(rows, len(records), rows))]
    ones = np.ones(watched or size)
    states = Evaluation(np.arange(len(ones))[:, None], 0 * ones, ones, ones)
    measured, edges = sampled_measures(("mae",), size, states, None), np.arange(len(records) + 1)
    return StreamedRun(lambda: stretches, measured, edges, np.ones(3), 0)


def study(task, out=None, figures=False, **keys) -> offpolicy.Results:
    algorithms = {"td": {"alpha": 0.02, "lambda": 0.8}}
    return run({"task": task, "algorithms": algorithms} | keys, out, figures=figures)
