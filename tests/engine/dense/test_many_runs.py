"""Runs in the lanes, runs in batches and runs in stretches all give the bits of one run alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offpolicy
from offpolicy.engine.data.stretches import reach, with_history
from offpolicy.engine.dense import lanes as packing
from offpolicy.engine.llvm.generators import Generators
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.simulation import mdp_sampling
from offpolicy.tasks.mdp.model import END

from support import experience, named, random_task, sweep_of, values_for

NOISY = {
    "states": 2,
    "actions": 2,
    "gamma": 0.9,
    "start": 0,
    "transitions": [
        {"state": s, "action": a, "next": "end" if s and a else a, "reward": s}
        for s in (0, 1)
        for a in (0, 1)
    ],
    "behaviour": "uniform",
    "target": 1,
    "features": {"random_normal": 3},
    "reward_noise": 1,
}
WIDE = {"name": "collision", "length": 30, "turnaway": 0.05, "features": 21}


@offpolicy.algorithm
def replay(s, t, alpha):
    u = t.past(t.random() * (t.step + 3))
    s.w += alpha * u.rho * (u.r + u.again().gamma_next * (s.w @ u.x_next) - s.w @ u.x) * u.x


def numpy_generator(seed, run, purpose):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(run, purpose)))


@settings(max_examples=30)
@given(seed=st.integers(0, 2**64 - 1), run=st.integers(0, 200_000), purpose=st.integers(0, 7))
def test_generators_are_numpys(seed, run, purpose):
    generators = Generators(seed, range(run, run + 3), purpose)
    found = np.hstack([generators.random((5,)), generators.random((2,))])
    assert np.array_equal(
        found, [numpy_generator(seed, run + k, purpose).random(7) for k in range(3)]
    )


@pytest.mark.parametrize("task", ["collision", "rooms", "random_mdp"])
def test_each_step_inverts_two_of_numpys_draws(task):
    data = experience(task, seed=7)
    model, arrival, expected = data.model, END, []
    chances = model.probability * model.taken(model.behaviour)
    for start_draw, draw in numpy_generator(7, 5, 1).random((300, 2)):
        state = np.sum(model.start.cumsum() <= start_draw) if arrival == END else arrival
        options = np.flatnonzero(model.state == state)
        expected.append(options[np.sum(chances[options].cumsum() <= draw)])
        arrival = model.next_state[expected[-1]]
    (steps,) = data.sampler.runs(range(11)).steps(np.array([5]))
    assert steps.outcomes.tolist() == [expected]


@pytest.fixture
def runs_in_lanes(monkeypatch):
    monkeypatch.setattr(packing, "_remembered", lambda p: packing._Packer(p, p.may_be_runs).best())


def together(algorithm, data, runs, **parameters):
    sweep = sweep_of(algorithm, data, **parameters)
    sums = np.concatenate([sweep.sums_by_run(batch) for batch in data.batches(range(runs))])
    return sums, any(each.lanes.are_runs for found in sweep._runners.values() for each in found)


def one_by_one(algorithm, data, runs, **parameters):
    sweep = sweep_of(algorithm, data, **parameters)
    return np.array([sweep.error_sums(data.trajectories(run)) for run in range(runs)])


@pytest.mark.parametrize(
    ("algorithm", "task", "keys"),
    [
        ("gtd", "collision", {"measures": ["ve", "pbe"]}),
        ("htd", "collision", {"evaluate_every": 7}),
        ("etd_beta", NOISY, {"measures": ["mae"]}),
        ("lstd", "baird", {}),
        ("nstep_td", NOISY, {}),
        ("proximal_gtd2", WIDE, {}),
        ("vtrace", {"name": "random_walk", "states": 19}, {}),
        ("td", random_task(np.random.default_rng(0), 6, 9, density=0.2), {}),
        (replay, NOISY, {}),
    ],
)
def test_runs_in_the_lanes_get_the_same_bits(runs_in_lanes, algorithm, task, keys):
    data, alpha = experience(task, steps=700, **keys), [2**-7, 4, 1e100]
    sums, in_lanes = together(algorithm, data, 11, alpha=alpha)
    assert in_lanes
    assert np.isfinite(sums[..., 0]).all()
    assert np.array_equal(sums, one_by_one(algorithm, data, 11, alpha=alpha))


def test_secondary_weights_that_overflow_end_a_run_at_the_same_step(runs_in_lanes):
    data, values = experience("collision", steps=100), {"lambda_": 1, "eta": [1e9, 1e15, 1e30]}
    sums, _ = together("gtd", data, 40, **values)
    assert 0 < np.isinf(sums).mean() < 1
    assert np.array_equal(sums, one_by_one("gtd", data, 40, **values))


def test_a_batch_whose_runs_need_different_kernels():
    data = experience({"name": "collision", "features": {"random_binary": 8, "active": 1}})
    assert len({batch[0].layout for batch in data.batches(range(12))}) > 1
    assert np.array_equal(together("td", data, 12)[0], one_by_one("td", data, 12))


@pytest.mark.parametrize(
    ("algorithm", "task", "keys"),
    [
        ("gtd", "collision", {}),
        ("nstep_td", NOISY, {"evaluate_every": 90}),
        ("nstep_td", "rooms", {}),
        (replay, NOISY, {}),
        ("td", "collision", {"steps": None, "episodes": 150}),
    ],
)
def test_a_run_in_stretches_gets_the_same_bits(monkeypatch, algorithm, task, keys):
    keys, alpha = {"steps": 700} | keys, [2**-7, 1e100, 2**-5]
    held = experience(task, **keys)
    expected, trajectory = one_by_one(algorithm, held, 9, alpha=alpha), held.trajectories(0)[0]
    sweep = sweep_of(algorithm, held, alpha=alpha[0])
    weights = sweep.evaluated_weights(trajectory), sweep.final_weights(trajectory)

    monkeypatch.setattr(mdp_sampling, "STRETCH", 37)
    streamed = experience(task, **keys)
    assert np.array_equal(together(algorithm, streamed, 9, alpha=alpha)[0], expected)
    in_stretches = streamed.trajectories(0)[0]
    assert len(list(in_stretches.stretches())) > 10
    assert np.array_equal(sweep.evaluated_weights(in_stretches), weights[0])
    assert np.array_equal(sweep.final_weights(in_stretches), weights[1])
    sums, last = run_uncompiled(named(algorithm), values_for(algorithm), in_stretches)
    np.testing.assert_allclose(sums, sweep.error_sums([trajectory])[..., 0], rtol=1e-10)
    np.testing.assert_allclose(last, weights[1][0], rtol=1e-10)


@pytest.mark.parametrize(
    ("algorithm", "updates"), [("gtd", 0), ("nstep_td", 2), ("truncated_etd", 3), (replay, 700)]
)
def test_a_long_run_keeps_only_the_updates_that_a_rule_can_read(monkeypatch, algorithm, updates):
    monkeypatch.setattr(mdp_sampling, "STRETCH", 1)
    data = experience("collision", steps=700)
    (graph,) = sweep_of(algorithm, data).program.graphs.values()
    stretches = with_history(data.trajectories(0)[0].stretches(), reach(graph), np.uint8(12))
    assert max(stretch.start for stretch in stretches) == updates
