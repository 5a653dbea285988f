"""Tables and `t.steps` in whole studies, on finite tasks and streams, compiled and uncompiled."""

import numpy as np
import pytest
from stream_support import save, walk

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.engine.sparse.splitting import sparse_obstacles
from offpolicy.experiment.reading import read_experiment

from support import run, table

STEPS, SIZE = 700, 40
SCHEDULE = np.linspace(1, 0.1, 10)


def scheduled(s, t, alpha):
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    s.w += alpha * SCHEDULE[t.step * 10 // t.steps] * t.rho * delta * t.x


def too_short(s, t, alpha):
    s.w += alpha * SCHEDULE[t.step // 50] * (t.r - s.w @ t.x) * t.x


def counts_down(s, t, alpha):
    s.w[:] = t.steps - t.step + t.past(3).steps - t.steps


def counts_down_and_asserts(s, t, alpha):
    assert t.steps == STEPS  # In the trial too.
    counts_down(s, t, alpha)


def counts_down_uncompiled(s, t, alpha):
    assert t.steps == STEPS
    s.w[:] = np.sort(t.x * 0 + t.steps - t.step)


@pytest.fixture
def log(no_statistics):
    return walk(STEPS, SIZE)


def on_a_stream(log, rule):
    states = save("e.parquet", active=np.arange(SIZE).reshape(-1, 4), value=np.ones(SIZE // 4))
    task = {"stream": save("s.parquet", **log), "evaluation": states, "features": SIZE}
    return {"task": task, "rerun_runs": 0, "algorithms": {"m": {"algorithm": rule, "alpha": 0.05}}}


def test_a_schedule_on_a_stream_is_sparse_and_right(log):
    keys = on_a_stream(log, scheduled)
    label = read_experiment(keys).labels["m"]
    assert list(sparse_obstacles(label.program, label.parameters, listed=True)) == [""]
    w = np.zeros(SIZE)
    for k in range(STEPS):
        x, ahead = log["active"][k], log["active_next"][k]
        delta = log["reward"][k] + log["gamma"][k] * w[ahead].sum() - w[x].sum()
        w[x] += 0.05 * SCHEDULE[k // 70] * 2 * log["pi"][k] * delta
    np.testing.assert_allclose(run(keys, figures=False).weights("m"), w, rtol=1e-10)


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_schedule_that_ends_after_the_trial_stops_the_run(is_stream, log):
    keys = on_a_stream(log, too_short)
    if not is_stream:
        keys |= {"task": "collision", "steps": STEPS, "runs": 2, "rerun_runs": 1}
    with pytest.raises(offpolicy.InputError, match=r"(?s)IndexError: .* size 10.*SCHEDULE\[t.step"):
        run(keys, figures=False)


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@pytest.mark.parametrize("rule", [counts_down, counts_down_and_asserts, counts_down_uncompiled])
@pytest.mark.parametrize("is_stream", [False, True])
def test_every_way_to_run_a_rule_sees_the_study_s_steps(is_stream, rule, log):
    keys = on_a_stream(log, rule)
    if not is_stream:
        keys |= {"task": "random_walk_tabular", "steps": STEPS, "runs": 2, "rerun_runs": 1}
    results = run(keys, figures=False)
    assert (results.weights("m") == 1).all()
    shown = results.trajectory("m", every=100)["w"].to_pylist()
    assert [w[0] for w in shown] == [0, 601, 501, 401, 301, 201, 101, 1]


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@pytest.mark.parametrize("rule", [counts_down, counts_down_uncompiled])
def test_the_shortened_runs_of_the_learned_values_see_the_study_s_steps(rule):
    keys = {"task": "random_walk_tabular", "steps": STEPS, "runs": 2}
    results = run(keys | {"algorithms": {"m": {"algorithm": rule, "alpha": 1}}}, figures=False)
    learned = table(results, "learned_values").query("step > 0")
    assert learned["step"].nunique() == 3
    assert (learned["value"] == STEPS + 1 - learned["step"]).all()


def test_a_default_that_the_rule_indexes_is_a_table_and_any_other_is_a_grid():
    def rule(s, t, alpha, scale=np.array([1, 2]), a=np.arange(8) / 8, b=[1, 0.5]):  # noqa: B006, B008
        s.w += alpha * scale * np.take(a, t.state) * b[t.action] * t.x

    keys = {"task": "collision", "algorithms": {"m": {"algorithm": rule, "alpha": 0.1}}}
    label = read_experiment(keys).labels["m"]
    assert not label.program.obstacle
    assert {name: list(values) for name, values in label.parameters.items()} == {
        "alpha": [0.1, 0.1],
        "scale": [1, 2],
    }


def test_runs_of_episodes_have_no_length_to_read():
    keys = {"task": "boyan", "episodes": 5, "runs": 2}
    with pytest.raises(offpolicy.InputError, match=r"m reads `t\.steps`, but with `episodes`"):
        run(keys | {"algorithms": {"m": {"algorithm": scheduled, "alpha": 0.1}}})

    def uncompiled(s, t, alpha):
        s.w[:] = np.sort(t.x * 0 + t.steps)

    with pytest.warns(InputWarning) as caught:
        run(keys | {"algorithms": {"m": {"algorithm": uncompiled, "alpha": 0.1}}}, figures=False)
    assert any("m may read `t.steps`" in str(each.message) for each in caught)
