"""Rules that run uncompiled on wide streams, against a plain loop."""

import tracemalloc

import numpy as np
import pytest
from stream_support import one_hot, plain_weights, save, streamed_run, study, walk

import offpolicy
from offpolicy.algorithms import rules
from offpolicy.algorithms.random_numbers import random_key
from offpolicy.common.errors import InputError, InputWarning
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.costs import run_cost
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.verification import verify_rules
from offpolicy.tasks.streams import steps as stored

from support import table

pytestmark = pytest.mark.usefixtures("no_statistics")

SIZE = 2049
STATES = np.arange(40).reshape(10, 4)


def delta(w, t):
    return t.r + t.gamma_next * (w @ t.x_next) - w @ t.x


@offpolicy.algorithm(vectors="z")
def squashed(s, t, alpha, lambda_):
    s.z = np.tanh(t.gamma * lambda_ * s.z) + t.x
    s.w += alpha * t.rho * delta(s.w, t) * s.z


@offpolicy.algorithm
def replay(s, t, alpha):
    u = t.past(t.random() * (t.step + 3))
    s.w += alpha * (u.rho + u.gamma) * delta(s.w, u) * u.x


@offpolicy.algorithm
def far_back(s, t, alpha):
    u = t.past(50)
    s.w = np.clip(s.w + alpha * (1 + u.gamma) * delta(s.w, u) * u.x, -2, 2)


@offpolicy.algorithm
class Remembering:
    def __init__(self):
        self.memory = []

    def __call__(self, s, t, alpha):
        self.memory.append(t)
        u = self.memory[len(self.memory) // 2].past(1)
        s.w += alpha * delta(s.w, u) * u.x


@offpolicy.algorithm
def optimistic(s, t, alpha):
    if t.step == 0:
        s.w += 5
    s.w += alpha * delta(s.w, t) * t.x


def keys_of(rule, steps, size=SIZE, **values):
    states = save("e.parquet", active=STATES, value=np.linspace(1, 9, 10))
    task = {"stream": save("s.parquet", **steps), "evaluation": states, "features": size}
    algorithms = {"mine": {"algorithm": rule, "alpha": 0.02} | values}
    return {"task": task, "algorithms": algorithms, "rerun_runs": 0, "evaluate_every": 7}


def errors_of(weights):
    return np.sqrt(np.mean((weights[:, STATES].sum(axis=2) - np.linspace(1, 9, 10)) ** 2, axis=1))


@pytest.mark.parametrize("rule", [replay, far_back, Remembering, optimistic, "lstd"])
def test_gives_what_a_plain_loop_does_and_states_the_cost(rule, monkeypatch):
    monkeypatch.setattr(stored, "STRETCH_BYTES", 1500)
    steps = walk(15 if rule == "lstd" else 200, 40)
    steps["truncated"] = np.arange(len(steps["b"])) % 31 == 5
    values = {"lambda_": 0.5} if rule == "lstd" else {}
    with pytest.warns(InputWarning, match=r"mine runs uncompiled.* of CPU time \([\d,]+ µs a step"):
        summary = table(study(**keys_of(rule, steps, **values)), "summary")
    written = rules.lstd if rule == "lstd" else rule
    weights = plain_weights(written, steps, SIZE, random_key(0, 0, 0), alpha=0.02, **values)
    assert summary["auc_mean"].item() == pytest.approx(errors_of(weights[:-1:7]).mean(), rel=1e-12)
    if rule is optimistic:
        assert summary["auc_mean"].item() > errors_of(weights[:1]).item()
        assert not summary["unstable"].item()


def test_only_the_instances_that_need_it_run_uncompiled_and_neu_is_of_held_out_steps():
    steps = walk(250, 40)
    keys = keys_of(squashed, steps, lambda_=[0, 0.9]) | {"measures": "neu", "steps": 200}
    del keys["task"]["evaluation"]
    with pytest.warns(InputWarning, match="in 1 of 2 instances.* of inactive features"):
        summary = table(study(**keys, runs=1), "summary").sort_values("lambda_")
    held = {name: values[200:] for name, values in steps.items()}
    x, x_next = one_hot(held["active"], SIZE), one_hot(held["active_next"], SIZE)
    for lambda_, found in zip((0, 0.9), summary["neu_auc_mean"], strict=True):
        w = plain_weights(squashed, steps, SIZE, alpha=0.02, lambda_=lambda_)[:200:7]
        errors = held["reward"] + held["gamma"] * (w @ x_next.T) - w @ x.T
        updates = (errors * held["pi"] / held["b"]) @ x / 50
        assert found == pytest.approx(np.linalg.norm(updates, axis=1).mean(), rel=1e-12)


@offpolicy.algorithm
def by_index(s, t, alpha):
    s.w[np.flatnonzero(t.x).tolist()] += alpha * t.rho * delta(s.w, t)


def test_episodes_are_scored_as_the_sparse_kernel_scores_them():
    task = {"name": "mountain_car", "features": {"tilings": 8, "tiles": 20}}
    algorithms = {
        "mine": {"algorithm": by_index, "alpha": 0.02},
        "td": {"alpha": 0.02, "lambda": 0},
    }
    with pytest.warns(InputWarning, match="mine runs uncompiled, on all features"):
        results = study(task, algorithms=algorithms, episodes=3, runs=1)
    summary = table(results, "summary")
    assert summary["final_mean"][0] == pytest.approx(summary["final_mean"][1], rel=1e-12)
    assert all(summary["final_mean"] < summary["auc_mean"])


def test_memory_does_not_grow_as_steps_times_features():
    size = 20_000
    playback = StreamPlayback(streamed_run(walk(1000, 40), size, watched=40), size)
    tracemalloc.start()
    try:
        sums, _ = run_uncompiled(replay, {"alpha": 0.02}, playback)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < sums[0, -1] < np.inf
    assert peak < 30 * 8 * size


@offpolicy.algorithm(matrices="A")
def outer(s, t, alpha):
    s.A += np.outer(t.x, t.x)
    s.w += alpha * t.r * s.A @ t.x


@pytest.mark.parametrize(("rule", "values"), [("lstd", {"lambda_": 0}), (outer, {})])
def test_a_matrix_that_cannot_fit_is_refused(rule, values):
    with pytest.raises(InputError, match="mine keeps a matrix of 1,000,000 × 1,000,000"):
        study(**keys_of(rule, walk(20, 40), size=10**6, **values))


def test_costs_and_cuts_count_every_feature():
    keys = keys_of(outer, walk(800, 40), alpha=[0.01, 0.02]) | {"runs": 4}
    with pytest.warns(InputWarning, match="uses a matrix"):
        experiment = verify_rules(read_experiment(keys))
    label, source = experiment.labels["mine"], source_of(experiment)
    cost = run_cost(source, label.program, label.parameters, runs=4)
    assert cost.seconds >= 2 * experiment.schedule.steps * label.program.seconds
    assert cost.together == 1
    assert len(run_parts(source, label.program, range(4))) == 4
