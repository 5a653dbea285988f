import os
import platform
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.engine.data.trajectory import trajectories_of_run
from offpolicy.engine.llvm.native import Function
from offpolicy.tasks.mdp.runs import Run

from support import (
    command,
    compiled,
    error,
    experience,
    random_task,
    sweep_of,
    uncompiled,
    weight_history,
)

WIDE = {"name": "collision", "length": 30, "turnaway": 0.05, "features": 21}


@pytest.mark.parametrize("task", ["collision", "rooms", "random_walk_inverted", WIDE], ids=str)
@pytest.mark.parametrize("algorithm", CATALOGUE)
def test_compiled_agrees_with_uncompiled(algorithm, task):
    data = experience(task)
    found = compiled(algorithm, data, measures=("ve", "pbe"), alpha=[2**-9, 2**-7])
    weights = weight_history(algorithm, data, alpha=2**-7)
    for m, measure in enumerate(("ve", "pbe")):
        expected = error(measure, data.model, data.sampler.features(0), weights)
        np.testing.assert_allclose(found[m, :, 1], expected, rtol=1e-10)


def test_a_diverged_lane_leaves_its_neighbours_alone():
    data = experience("collision", steps=2000)
    alphas = np.resize([2**-7, 8.0, 2**-9, 1e200], 37)
    errors = compiled("gtd", data, alpha=alphas)[0]
    assert np.array_equal(np.isinf(errors[-1]), alphas > 1)
    for lane in (0, 1, 34, 35, 36):
        expected = uncompiled("gtd", data, alpha=alphas[lane])
        np.testing.assert_allclose(errors[:, lane], expected, rtol=1e-9)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
@pytest.mark.parametrize("cpu", ["x86-64", "sandybridge", "haswell"])
def test_on_older_cpus(cpu):
    """Without AVX, then without AVX2 and FMA, then without AVX-512."""
    chosen = "(agrees and (collision or gtd2)) or diverged_lane"
    options = "-q", "-p", "no:cacheprovider", __file__, "-k", chosen
    environment = os.environ | {"OFFPOLICY_CPU": cpu, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command(*options, program=[sys.executable, "-m", "pytest"], env=environment)


@settings(max_examples=25)
@given(
    algorithm=st.sampled_from(sorted(CATALOGUE)),
    states=st.integers(1, 40),
    features=st.sampled_from([1, 2, 5, 16, 17, 40, 90]),
    density=st.sampled_from([0.03, 0.25, 1.0]),
    steps=st.integers(1, 80),
    instances=st.integers(1, 40),
    seed=st.integers(0, 1000),
)
def test_any_shape(algorithm, states, features, density, steps, instances, seed):
    generator = np.random.default_rng(seed)
    data = experience(random_task(generator, states, features, density), steps)
    alphas = generator.uniform(0.001, 0.03, instances)
    sums = sweep_of(algorithm, data, alpha=alphas).error_sums(data.trajectories(0))[0]
    for lane in {0, instances - 1}:
        expected = np.add.reduceat(
            uncompiled(algorithm, data, alpha=alphas[lane]), data.schedule.edges[:-1]
        )
        np.testing.assert_allclose(sums[:, lane], expected, rtol=1e-9)


@settings(max_examples=20)
@given(
    algorithm=st.sampled_from(["htd", "proximal_gtd2", "etd_beta", "abtd", "lsetd"]),
    seed=st.integers(0, 99),
)
def test_no_instance_depends_on_its_neighbours(algorithm, seed):
    generator, count = np.random.default_rng(seed), 900
    data = experience("collision", steps=1500)
    trajectories = data.trajectories(seed)
    grid = {
        name: generator.choice([0, 0.5, 1], count)
        for name in CATALOGUE[algorithm].algorithm.parameters
    }
    grid["alpha"] = 2.0 ** generator.integers(-10, 2, count)
    together = sweep_of(algorithm, data, **grid).error_sums(trajectories)
    for size in (1, 7, 50):
        some = generator.choice(count, size)
        apart = sweep_of(algorithm, data, **{k: v[some] for k, v in grid.items()}).error_sums(
            trajectories
        )
        assert np.array_equal(apart, together[..., some])


@pytest.mark.parametrize(
    "features", ["tabular", {"random_binary": 500, "active": 10}, {"random_binary": 500}], ids=str
)
def test_500_states_and_features(features):
    moves = [
        {"state": s, "action": a, "next": (s + 1 + 6 * a) % 500, "reward": s % 2}
        for s in range(500)
        for a in (0, 1)
    ]
    task = {"states": 500, "actions": 2, "gamma": 0.9, "start": 0, "transitions": moves}
    data = experience(task | {"behaviour": "uniform", "target": 0, "features": features}, steps=60)
    found = compiled("gtd", data, alpha=2**-12).ravel()
    np.testing.assert_allclose(found, uncompiled("gtd", data, alpha=2**-12), rtol=1e-10)


def test_a_target_has_only_its_active_steps():
    data = experience("rooms", steps=5000)
    task = data.model
    active = sum(
        target.active[task.state[data.sampler.run(0).outcomes]].sum() for target in task.targets
    )
    updates = sum(t.updates_before(t.edges[-1:]).item() for t in data.trajectories(0))
    assert updates == active == 2 * 5000


@pytest.mark.parametrize(
    "fault",
    [
        {"outcomes": np.array([0, 12])},
        {"outcomes": np.array([-1, 0])},
        {"features": np.ones((7, 6))},
        {"edges": np.array([0, 3])},
    ],
)
def test_indices_are_checked_before_compiled_code_sees_them(fault):
    good = {"features": np.ones((8, 6)), "outcomes": np.array([0, 1]), "edges": np.array([0, 2])}
    given = good | fault
    run = Run(given["features"], given["outcomes"])
    with pytest.raises(ValueError, match=r"outcome|features|edges"):
        trajectories_of_run(experience("collision").model, run, ("ve",), given["edges"])


HARDENED = """
import ctypes, sys
from offpolicy.engine.llvm.native import Function
if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(77)
Function().compile()({})
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's prctl")
def test_a_system_without_executable_memory_gets_a_message():
    done = command("-c", HARDENED, program=[sys.executable], check=False)
    if done.returncode == 77:
        pytest.skip("this kernel cannot forbid executable memory")
    assert "InputError: this system does not let" in done.stderr


@pytest.mark.parametrize("array", [np.zeros(4, np.float32), np.zeros(8)[::2], 5])
def test_pointers_are_checked(array):
    with pytest.raises(TypeError):
        Function(values=np.float64).compile().bind(values=array)
