"""The kernel that takes a stream in stretches, against rules run as they are written."""

import numpy as np
import pytest
from stream_support import densely, save, study, walk

import offpolicy
from offpolicy.algorithms.catalogue import CATALOGUE, names_for
from offpolicy.algorithms.problems import STATE_VALUES, Problem
from offpolicy.common.errors import InputWarning
from offpolicy.engine.sparse import splitting as sparse_rule
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.sparse.splitting import sparse_obstacles, sparse_parts
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.tasks.streams import steps as stored
from offpolicy.tracer.graph import apply, const

from support import table

SIZE = 72
VALUES = {"alpha": [0.01, 0.03], "lambda_": [0, 0.9], "zeta": 0.6, "eta": 2, "beta": 0.5, "n": 3}
VALUES |= {"gem_alpha": 0.02, "gem_beta": 0.1}
WITH_MATRICES = ("lstd", "lsetd", "lspe", "lstdq")
OF_ACTIONS = names_for(Problem(action_values=True, average_reward=False))


@offpolicy.algorithm(vectors="h")
def adagrad(s, t, alpha):
    g = t.rho * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * t.x
    s.h += g**2
    s.w += alpha * g / (np.sqrt(s.h) + 1e-8)


@offpolicy.algorithm(vectors="z")
def replacing(s, t, alpha, lambda_):
    s.z = np.where(t.x > 0, 1, t.gamma * lambda_ * s.z)
    delta = t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x
    rate = alpha * t.random() / (1 + s.z @ s.z + t.x.sum() + t.step / 100)
    s.w = (1 - alpha / 10) * s.w + rate * delta * s.z


@offpolicy.algorithm(vectors="z")
def clipped(s, t, alpha, lambda_):
    s.z = np.minimum(1, t.gamma * lambda_ * s.z + t.x)
    s.w += alpha * (t.r - s.w @ t.x) * s.z


def prepared(rule, folder, dense=False, **values):
    # 64 steps fill this size's tables, and the stretches end elsewhere.
    steps = walk(400, SIZE)
    steps["truncated"] = np.arange(400) % 97 == 5
    states = {"active": steps["active"][::9], "value": np.linspace(1, 9, 45)}
    if dense:
        steps = densely(steps, SIZE)
        steps["x"], steps["x_next"] = steps["x"] * 0.7 + 0.01, steps["x_next"] * 0.7 + 0.01
        states = {"x": steps["x"][::9], "value": states["value"]}
    else:
        steps["active"], steps["active_next"] = (
            [row[row % 5 > 0] for row in steps[name]] for name in ("active", "active_next")
        )
    task = {"stream": save("s.parquet", **steps), "evaluation": save("e.parquet", **states)}
    if rule in OF_ACTIONS:
        task["values"] = "action"
    parameters = (CATALOGUE[rule].algorithm if isinstance(rule, str) else rule).parameters
    grid = {name: value for name, value in (VALUES | values).items() if name in parameters}
    keys = {"task": task, "rerun_runs": 0, "evaluate_every": 7, "measures": ["ve", "weight_norm"]}
    experiment = read_experiment(keys | {"algorithms": {"rule": grid | {"algorithm": rule}}})
    (folder / "resolved").mkdir(exist_ok=True)
    experiment.record.files["resolved/stream.npy"](folder / "resolved/stream.npy")
    return source_of(experiment, folder), experiment.labels["rule"]


def sparse_sums(experience, label, rows=slice(None)):
    stream = experience.stream
    sweep = SparseLearners(label.program, label.parameters_at(rows), stream.size, stream.active)
    return sweep.error_sums(experience.in_stretches(0))


@pytest.mark.parametrize(
    ("rule", "dense"),
    [
        *((name, False) for name in names_for(STATE_VALUES) if name not in WITH_MATRICES),
        *((name, False) for name in OF_ACTIONS if name not in WITH_MATRICES),
        *((adagrad, False), (replacing, False), ("gtd", True), (clipped, True)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*next features are always")  # Any x′ will do here.
def test_agrees_with_the_rule_as_written(rule, dense, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "STRETCH_BYTES", 10_000)
    experience, label = prepared(rule, tmp_path, dense)
    sums, whole = sparse_sums(experience, label), experience.held_whole(experience.in_stretches(0))
    for row in (0, len(label) - 1):
        values = {name: column[row] for name, column in label.parameters.items()}
        expected, _ = run_uncompiled(label.written_rule(), values, whole)
        assert np.isfinite(expected).all()
        assert np.ptp(expected[1]) > 0
        np.testing.assert_allclose(sums[..., row], expected, rtol=1e-11)


def test_no_bit_depends_on_neighbours_or_stretches_and_divergence_is_inf(tmp_path, monkeypatch):
    experience, label = prepared("gtd", tmp_path, alpha="2^-9 .. 2^9")
    together = sparse_sums(experience, label)
    monkeypatch.setattr(stored, "STRETCH_BYTES", 3000)
    for row in (2, 22):
        assert np.array_equal(sparse_sums(experience, label, [row])[..., 0], together[..., row])
    assert np.isposinf(together[:, -1, -1]).all()
    assert not np.isnan(together).any()


def test_td_0_touches_nothing_idle_and_obstacles_are_named(tmp_path):
    label = prepared("td", tmp_path)[1]
    rules = [rule for rule, *_ in sparse_parts(label.program, label.parameters, True)]
    assert {(tuple(r.vectors), bool(r.entries)) for r in rules} == {
        (("w",), False),
        (("w", "z"), True),
    }
    label = prepared("lstd", tmp_path)[1]
    assert set(sparse_obstacles(label.program, label.parameters, True)) == {"uses a matrix"}
    label = prepared(clipped, tmp_path)[1]
    assert "not linear" in sparse_obstacles(label.program, label.parameters, True)[-1]


@offpolicy.algorithm(vectors="u", scalars="gap")
def anchored(s, t, alpha, how):
    """u follows w so closely that ‖w − u‖² is lost in the rounding of ‖w‖²."""
    s.u += 0.9 * (s.w - s.u)
    square = (s.w - s.u) @ (s.w - s.u)
    if how == "root":
        alpha = alpha / (1 + np.sqrt(square))
    elif how == "a step later":
        alpha, s.gap = alpha / (1 + np.sqrt(s.gap)), square
    elif how == "comparison":
        alpha = alpha if square < 1e-14 else alpha / 2
    else:
        alpha = alpha / (1 + square)
    s.w += alpha * t.rho * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * t.x


@offpolicy.algorithm
def normalised(s, t, alpha):
    s.w += alpha * (t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x) * t.x / (t.x @ t.x)


def scores_by_width(rule, lists, **values):
    """With features that go through the dense kernel, and with enough for the sparse one."""
    steps = walk(len(lists) - 1) | {"active": lists[:-1], "active_next": lists[1:]}
    steps["pi"] = np.where(np.arange(len(lists) - 1) % 40 < 25, 0, 0.5)
    states = save("e.parquet", active=[[0], [1], [2]], value=[10.0] * 3)
    task = {"stream": save("s.parquet", **steps), "evaluation": states}
    keys = {"evaluate_every": 1, "rerun_runs": 0}
    keys["algorithms"] = {"own": {"algorithm": rule, "alpha": 0.2} | values}
    return [table(study(task | {"features": n}, **keys), "summary")["auc_mean"] for n in (64, 65)]


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
def test_no_score_rests_on_the_rounding_of_a_product_that_is_kept_up(tmp_path):
    ways = ["root", "a step later", "comparison", "floored"]
    lists = np.random.default_rng(0).integers(3, size=(3000, 1))
    dense, sparse = scores_by_width(anchored, lists, how=ways)
    assert np.isfinite(dense).all()
    np.testing.assert_allclose(sparse, dense, rtol=1e-10)
    label = prepared(anchored, tmp_path, how=ways)[1]
    takes_it = sparse_obstacles(label.program, label.parameters, True) == ""
    assert takes_it.all()


def test_the_trial_of_a_rule_is_of_the_kernel_that_will_run_it(monkeypatch):
    right = sparse_rule._needed

    def wrong(updates, measured):
        return right(updates | {"w": apply("mul", const(1.01), updates["w"])}, measured)

    monkeypatch.setattr(sparse_rule, "_needed", wrong)
    monkeypatch.setattr(sparse_rule, "_sparse_rule", sparse_rule._sparse_rule.__wrapped__)
    with pytest.warns(InputWarning, match="differs from NumPy"):
        dense, sparse = scores_by_width(normalised, [[0], [1], [2], [0, 1]] * 10)
    assert sparse.item() == pytest.approx(dense.item(), rel=1e-12)
