"""Measures that read a rule's other state on finite tasks, against plain loops."""

import functools
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import offpolicy
from offpolicy import InputError
from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.scores import simulate

from support import ROOT, random_task, run, table

LOOPS = {"task": "two_loops", "runs": 1, "steps": 200}
DIFFERENTIAL = {"differential_td": {"alpha": 0.1, "lambda": 0.5, "eta": 0.5}}


def plain_states(source, run, rule, **values):
    """Returns the rule's variables before each step of a run, by a plain loop."""
    model, x = source.model, source.sampler.features(run)
    (target,) = model.targets
    ranks = rule.ranks.items()
    s = SimpleNamespace(**{name: np.zeros((source.size,) * rank)[()] for name, rank in ranks})
    history, gamma = [], 0.0
    for step, o in enumerate(source.sampler.run(run).outcomes):
        history.append(SimpleNamespace(**{name: v.copy() for name, v in vars(s).items()}))
        t = SimpleNamespace(x=x[model.state[o]], x_next=x[model.next_state[o]], step=step)
        t.r, t.rho = target.reward[o], model.rho(target)[o]
        t.gamma, t.gamma_next = gamma, target.discount[o]
        rule(s, t, **values)
        gamma = t.gamma_next
    return history


def scores(study):
    """Returns a study's source, and the columns of its one label's shard."""
    experiment = read_experiment(study)
    (label,), source = experiment.labels.values(), source_of(experiment)
    columns, about = simulate(source, label, np.arange(len(label)), experiment.sweep_range)
    return source, columns | about


@offpolicy.algorithm(vectors="mean visits", scalars="paid", matrices="moments changes")
def keeping_much(s, t, alpha):
    """w needs none of the rest, which also changes where ρ = 0. Some is the same for any α."""
    change = alpha * t.rho * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * t.x
    s.w = s.w + change
    s.mean = s.mean + (s.w - s.mean) / (t.step + 1)
    s.visits = s.visits + t.x
    s.paid = s.paid + abs(t.r)
    s.moments = s.moments + np.outer(t.x, t.x_next * t.gamma_next)
    s.changes = s.changes + np.outer(change, t.x)


@offpolicy.algorithm(vectors="mean visits", scalars="paid", matrices="moments changes")
def uncompiled_keeping_much(s, t, alpha):
    t.x.tolist()
    keeping_much(s, t, alpha)


def of_vectors(w, task, s):
    return task.mu @ abs(task.features @ s.mean - task.values) + abs(s.visits @ w) + s.paid


def of_matrices(w, task, s):
    return abs(s.moments[1] @ w) + abs(s.changes[-1, 0])


def through_a_helper(w, task, s):
    return of_vectors(w, task, s)


def overwriting(w, task, s):
    total = s.visits.sum() ** 2
    s.visits[:], s.mean[:], s.paid = 0, 0, 0
    return total


@pytest.mark.filterwarnings("ignore:.*uncompiled")
@pytest.mark.parametrize(
    ("rule", "size", "every"),
    [(keeping_much, 3, 1), (keeping_much, 65, 7), (uncompiled_keeping_much, 3, 7)],
)
def test_a_measure_sees_the_state_that_numpy_has(rule, size, every):
    measures = [overwriting, of_vectors, of_matrices, through_a_helper]
    study = {"task": random_task(np.random.default_rng(0), 5, size), "runs": 2, "steps": 120}
    study |= {"algorithms": {"mine": {"algorithm": rule, "alpha": [0.02, 0.1]}}}
    source, columns = scores(study | {"measures": ["ve", *measures], "evaluate_every": every})
    model = source.model
    assert (model.rho(model.targets[0])[source.sampler.run(1).outcomes] == 0).any()
    task = SimpleNamespace(features=model.features, values=model.values[0], mu=model.mu)
    for measure in measures:
        for row, alpha in enumerate([0.02, 0.1]):
            history = plain_states(source, 1, keeping_much, alpha=alpha)[::every]
            errors = [measure(s.w, task, s) for s in history]
            assert columns[f"{measure.__name__}_auc"][row, 1] == pytest.approx(
                np.mean(errors), 1e-11
            )
        assert columns["initial_errors"][measure.__name__] == pytest.approx(errors[0], 1e-12)


def rate_gap(w, task, s):
    return abs(s.rate - task.mu @ task.r)


@offpolicy.algorithm(scalars="rate")
def counting(s, t, alpha):
    """Its rate is the same for any α, and changes where w does not."""
    s.w = s.w + alpha * t.rho * (t.r - s.rate + s.w @ t.x_next - s.w @ t.x) * t.x
    s.rate = s.rate + (t.rho * t.r - s.rate) / (t.step + 1)


@offpolicy.algorithm(scalars="rate")
def stepping(s, t, alpha):
    """Its rate depends on α, and changes where w does not."""
    s.w = s.w + alpha * t.rho * (t.r - s.rate + s.w @ t.x_next - s.w @ t.x) * t.x
    s.rate = s.rate + alpha * (t.rho * t.r - s.rate)


@offpolicy.algorithm(scalars="rate")
def uncompiled_stepping(s, t, alpha):
    t.x.tolist()
    stepping(s, t, alpha)


def endless_task():
    generator = np.random.default_rng(1)
    return offpolicy.Task.from_arrays(
        generator.dirichlet(np.ones(4), (4, 2)),
        generator.normal(1, 1, (4, 2)),
        average_reward=True,
        start=0,
        behaviour=np.full((4, 2), 0.5),
        target=[[1, 0], [0.3, 0.7], [0, 1], [0.5, 0.5]],
        features=generator.normal(size=(4, 2)),
    )


@pytest.mark.filterwarnings("ignore:.*uncompiled")
@pytest.mark.parametrize(
    ("rule", "values", "runs", "every"),
    [
        (CATALOGUE["differential_td"].algorithm, {"lambda_": 0.5, "eta": 0.5}, 1, 1),
        (counting, {}, 1, 1),
        (counting, {}, 16, 1),  # The lanes are runs.
        (stepping, {}, 1, 1),
        (stepping, {}, 16, 3),
        (uncompiled_stepping, {}, 1, 3),
    ],
)
def test_the_rate_error_is_that_of_a_plain_loop(rule, values, runs, every):
    alphas = [0.01, 0.02, 0.04]
    study = {"task": endless_task(), "runs": runs, "steps": 150, "evaluate_every": every}
    study |= {"algorithms": {"mine": {"algorithm": rule, "alpha": alphas} | values}}
    source, columns = scores(study | {"measures": ["ve", "rate_error"]})
    model = source.model
    p, r = model.bellman(model.targets[0])
    d = np.linalg.matrix_power(p, 1000)[0]
    for row, alpha in enumerate(alphas):
        history = plain_states(source, runs - 1, rule, alpha=alpha, **values)[::every]
        gaps = [abs(s.rate - d @ r) for s in history]
        assert columns["rate_error_auc"][row, -1] == pytest.approx(np.mean(gaps), 1e-11)
        errors = np.array([model.features @ s.w - model.values[0] for s in history])
        ve = np.sqrt((errors - (errors @ d)[:, None]) ** 2 @ d)
        assert columns["auc"][row, -1] == pytest.approx(ve.mean(), 1e-11)
    assert columns["initial_errors"]["rate_error"] == pytest.approx(d @ r, 1e-11)


def test_the_rate_error_selects_and_has_no_fixed_point():
    algorithms = {"differential_td": {"alpha": [0.02, 0.5], "lambda": 0, "eta": [0.01, 0.1, 1]}}
    keys = {"measures": ["ve", "rate_error", rate_gap], "select_by": "rate_error"}
    results = run(LOOPS | keys | {"algorithms": algorithms})
    summary, exact = table(results, "summary"), table(results, "exact")
    np.testing.assert_allclose(summary["rate_error_auc_mean"], summary["rate_gap_auc_mean"], 1e-12)
    best = table(results, "best").query("criterion == 'auc'")
    assert best["sweep_rate_error_auc_mean"].item() == summary["rate_error_auc_mean"].min()
    for name in ("rate_error", "rate_gap"):
        assert exact[[f"{name}_fixed_point_error", f"{name}_best_error"]].isna().all(axis=None)
    assert exact["best_error"].notna().all()
    steps = results.trajectory("differential_td").to_pandas()
    for name in ("rate_error", "rate_gap"):
        np.testing.assert_allclose(steps[name], abs(steps["rate"] - 0.3), atol=1e-14)


def test_plain_numpy_on_the_state_is_called_for_many_evaluations_at_once():
    algorithms = {"mine": {"algorithm": keeping_much, "alpha": 0.1}}
    for measures, slow in (([of_vectors], 0), ([of_vectors, of_matrices], 1)):
        experiment = read_experiment(LOOPS | {"algorithms": algorithms, "measures": measures})
        assert source_of(experiment).try_measures(experiment.labels["mine"].program) == slow


def scaled(w, task, scale=2.0):
    return scale * np.linalg.norm(w)


def by_factor(w, task, factor):
    return factor * np.linalg.norm(w)


def test_a_third_argument_that_is_supplied_is_not_the_state():
    bound = functools.update_wrapper(functools.partial(by_factor, factor=2.0), by_factor)
    measures = ["weight_norm", scaled, bound]
    _, columns = scores(LOOPS | {"algorithms": DIFFERENTIAL, "measures": measures})
    for name in ("scaled", "by_factor"):
        np.testing.assert_allclose(columns[f"{name}_auc"], 2 * columns["weight_norm_auc"], 1e-12)


@pytest.mark.parametrize("task", ["collision", "mountain_car"])
def test_a_function_may_be_called_rate_error(task):
    Path("mine.py").write_text(
        "def rate_error(w, task):\n    return np.sqrt(w @ w)\nimport numpy as np"
    )
    study = {
        "task": task,
        "runs": 1,
        "steps": 100,
        "algorithms": {"td": {"alpha": 0.01, "lambda": 0}},
    }
    study |= {"measures": ["weight_norm", "mine.py:rate_error"], "select_by": "rate_error"}
    results = offpolicy.load(run(study, "out").folder)
    summary = table(results, "summary")
    np.testing.assert_allclose(summary["rate_error_auc_mean"], summary["weight_norm_auc_mean"])
    steps = results.trajectory("td").to_pandas()
    np.testing.assert_allclose(steps["rate_error"], steps["weight_norm"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "collision", "algorithms": ["td"]}, "with `average_reward: true`"),
        ({"task": "mountain_car", "algorithms": ["td"]}, "with `average_reward: true`"),
        (
            {"algorithms": {"plain": {"algorithm": "mine.py:rule", "alpha": 0.1}}},
            "rate_error reads the scalar s.rate, which plain does not keep. Use a rule",
        ),
        ({"measures": ["rate_error", "mine.py:rate_error"]}, "Rename the function"),
        ({"measures": "mine.py:late"}, "late reads s.mean, which differential_td does not keep"),
        (
            {"measures": "mine.py:passing"},
            "passing, on differential_td: mine.py, line 4: the rule keeps no s.mean. Use a rule",
        ),
        ({"measures": "mine.py:trace", "steps": 2 * 10**6}, "differential_td's s.z at each"),
    ],
)
def test_refusals(keys, message):
    Path("mine.py").write_text(
        "def rule(s, t, alpha): s.w += alpha * t.x\n"
        "def rate_error(w, task): return w @ w\n"
        "def late(w, task, s): return s.mean if w[0] > 100 else 1.0\n"
        "def passing(w, task, s): return getattr(s, 'mean')\n"
        "def trace(w, task, s): return s.z @ s.z\n"
    )
    study = LOOPS | {"algorithms": DIFFERENTIAL, "measures": "rate_error"} | keys
    with pytest.raises(InputError, match=re.escape(message)):
        run(study, "out")
    assert not Path("out/shards").exists()


@pytest.mark.usefixtures("no_statistics")
def test_the_example_of_reward_centring():
    example = ROOT / "examples/centring.yaml"
    results = run(example)
    best = table(results, "best").query("criterion == 'auc'").set_index("label")
    errors = best["rerun_centred_ve_auc_mean"]
    assert errors["Centred TD"] < errors["TD"] / 2

    # The two loops, written out.
    p, r = np.zeros((9, 9)), np.array([0.5, 0, 0, 0, 0, 0, 0, 0, 2])
    p[0, [1, 5]] = 0.5
    p[range(1, 9), [2, 3, 4, 0, 6, 7, 8, 0]] = 1
    values, mu = np.linalg.solve(np.eye(9) - 0.99 * p, r), np.array([0.2, *[0.1] * 8])
    source, winner = source_of(read_experiment(example)), best.loc["Centred TD"]
    outcomes = source.sampler.run(0).outcomes
    w, rate, curve = np.zeros(9), 0, []
    for now, then in zip(
        source.model.state[outcomes], source.model.next_state[outcomes], strict=True
    ):
        curve.append(np.sqrt(mu @ (w + rate / 0.01 - values) ** 2))
        delta = (then == 1) + 2 * (now == 8) - rate + 0.99 * w[then] - w[now]
        w[now] += winner["alpha"] * delta
        rate += winner["eta"] * winner["alpha"] * delta
    stored = table(results, "runs").query(f"instance == {winner['instance']} and run == 0")
    assert stored["centred_ve_auc"].item() == pytest.approx(np.mean(curve), 1e-9)
