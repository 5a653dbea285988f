"""Wide matrices go in blocks, passes and lines. All agree with NumPy, and keep the same bits."""

import numpy as np
import pytest

import offpolicy
from offpolicy.algorithms.rules import td_error
from offpolicy.engine.dense import lanes as packing
from offpolicy.engine.dense.passes import Pass, plan
from offpolicy.engine.stepping import DenseStepper
from offpolicy.engine.uncompiled import states
from offpolicy.tracer.tracing import trace

from support import by_step, experience, named, random_task, sweep_of, uncompiled, values_for


@offpolicy.algorithm(matrices="M N")
def old_and_new(s, t, alpha):
    """The old M is read after a product with the new one, and N reads it while it is written."""
    new = 0.9 * s.M + np.outer(t.x, s.w + t.x_next)
    lowest = (-1 - np.abs(new)).max(axis=0)
    s.w += alpha * (td_error(s.w, t) * t.x + (new @ t.x) @ s.M + (s.M * s.N.T).sum(axis=1) + lowest)
    s.N, s.M = s.M, new


@offpolicy.algorithm(matrices="M")
def shared_and_old(s, t, alpha):
    s.w += alpha * (t.x - (s.M @ s.w) @ s.M) * t.random(len(s.w))
    s.M += np.outer(t.x, t.x_next)


@offpolicy.algorithm(matrices="M N")
def cubic(s, t, alpha):
    s.M += np.outer(t.x, alpha * t.x_next) - s.M @ s.M.T / 9
    # Its largest entries are off the diagonal, so nearly every pivot needs a swap.
    s.N = np.linalg.inv(s.M + np.roll(np.eye(len(s.w)), 5, axis=0))
    s.w += alpha * td_error(s.w, t) * (s.N @ t.x)


@offpolicy.algorithm(matrices="M")
def indexed(s, t, alpha):
    i, j = np.argmax(t.x), np.argmax(t.x_next + s.w)
    s.M[i] += t.x + t.gamma_next * s.M[j] / 2
    s.M[:, j] -= alpha * t.x_next
    s.M[np.diag_indices(len(s.w))] += t.x
    # At some steps this is between two rows, or beyond the last.
    nowhere = np.where((np.arange(len(s.w)) == 1.5 * t.step)[:, None], s.M, 0).sum(axis=0)
    s.w += alpha * (s.M[i] + s.M[:, j] + np.diag(s.M) + nowhere)


def data_of(size, states=9):
    task = random_task(np.random.default_rng(size), states, size)
    return experience(task, steps=24)


def sums_in_groups_of(width, monkeypatch, algorithm, data, alpha):
    monkeypatch.setattr(packing, "_remembered", packing._cheapest)
    monkeypatch.setattr(packing._Packer, "_penalties", lambda _: {width: 1.0})
    return sweep_of(algorithm, data, alpha=alpha).error_sums(by_step(data))[0]


@pytest.mark.parametrize(
    ("algorithm", "size"),
    [("lspe", 67), (old_and_new, 19), (shared_and_old, 22), (cubic, 29), (indexed, 21)],
)
def test_one_lane_agrees_with_numpy_and_has_the_bits_of_many(monkeypatch, algorithm, size):
    data, alpha = data_of(size), [0.01, 1e200, 0.02]
    alone = sums_in_groups_of(1, monkeypatch, algorithm, data, alpha)
    np.testing.assert_allclose(alone[:, 2], uncompiled(algorithm, data, alpha=0.02), rtol=1e-10)
    assert np.isinf(alone[-1, 1])
    assert np.array_equal(alone, sums_in_groups_of(4, monkeypatch, algorithm, data, alpha))


def test_a_matrix_with_padded_rows_is_read_back():
    data = data_of(67)
    sweep, (trajectory,) = sweep_of("lstd", data), by_step(data)
    *_, expected = states(named("lstd"), values_for("lstd"), trajectory, strict=True)
    found = DenseStepper(sweep.program, sweep.parameters, trajectory).last_state()
    np.testing.assert_allclose(found["C"], expected["C"], rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize(("density", "form"), [(1, "full"), (0.3, "sparse")])
def test_an_error_with_few_long_rows(density, form):
    data = experience(random_task(np.random.default_rng(0), 11, 90, density), steps=24)
    trajectories = by_step(data)
    assert trajectories[0].layout.norms[0].form == form
    found = sweep_of("td", data).error_sums(trajectories).ravel()
    np.testing.assert_allclose(found, uncompiled("td", data), rtol=1e-12)


@pytest.mark.parametrize(("algorithm", "passes"), [("lstd", 2), ("lspe", 3)])
def test_least_squares_go_over_their_matrices_as_few_times_as_they_can(algorithm, passes):
    grid = {name: (value,) for name, value in values_for(algorithm).items()}
    (graph,) = trace(named(algorithm), [grid], 40, True).graphs.values()
    updates = packing.changes(graph)
    steps = plan(list(updates.values()), set(updates), updates, unroll=False)
    with_sums = [step for step in steps if isinstance(step, Pass) and step.matrices]
    written = {leaf for step in with_sums for leaf in step.writes}
    left = [leaf for leaf in updates if leaf.rank == 2 and leaf not in written]
    assert len(with_sums) + len(left) == passes
