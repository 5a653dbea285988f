"""`t.past`, `t.random`, `t.normal` and `t.again`, against what they promise."""

from dataclasses import fields, replace

import numpy as np
import pytest
import scipy.special
import scipy.stats

import offpolicy
from offpolicy.engine.data.trajectory import trajectories_of_run
from offpolicy.engine.playback import TablePlayback
from offpolicy.engine.uncompiled import run_uncompiled

from support import compiled, experience, named, sweep_of, values_for


def trajectory_of(data, task=None, **changes):
    run = replace(data.sampler.run(0), **changes)
    edges = np.arange(data.schedule.steps + 1)
    return trajectories_of_run(task or data.model, run, ("ve",), edges)[0]


def played(trajectory):
    return iter(TablePlayback(trajectory))


def numbers(t):
    return np.hstack([getattr(t, field.name) for field in fields(offpolicy.Transition)])


def test_the_past_is_the_target_s_own_updates():
    steps = list(played(trajectory_of(experience("rooms", 400))))
    for k, t in enumerate(steps):
        assert t.past(0) is t
        assert np.array_equal(numbers(t.past(k // 2 + 0.7)), numbers(steps[k - k // 2]))
    blank = steps[3].past(4)
    assert not np.hstack([blank.x, blank.x_next, blank.r, blank.gamma, blank.gamma_next]).any()
    assert {blank.rho, blank.pi, blank.b, blank.rho_prev, blank.pi_prev, blank.b_prev} == {1}


def test_draws_have_their_distributions_and_are_independent():
    data = experience("collision", 3000)
    places = [{}, {"seed": 1}, {"number": 1}]
    draws = np.hstack(
        [
            [
                [t.random(), *t.random(2), *scipy.special.ndtr([t.normal(), *t.normal(2)])]
                for t in played(trajectory_of(data, **place))
            ]
            for place in places
        ]
    )
    assert scipy.stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(36)
    assert abs(correlations).max() < 4.5 / np.sqrt(3000)
    assert len({t.target.random_key(0) for t in experience("rooms").trajectories(0)}) == 8


def test_again_draws_from_the_same_state_under_the_behaviour():
    data = experience({"name": "collision", "turnaway": 0.25}, 8000)
    task = replace(data.model, reward_noise=2.0)
    pairs = [(t, t.again()) for t in played(trajectory_of(data, task))]
    assert all(np.array_equal(t.x, u.x) and t.gamma == u.gamma for t, u in pairs)
    assert all((t.b == 1) == (u.b == 1) for t, u in pairs)
    turned = np.array([(t.rho == 0, u.rho == 0) for t, u in pairs if t.b < 1])
    assert abs(turned[:, 1].mean() - 0.25) < 0.03
    assert abs(np.corrcoef(turned.T)[0, 1]) < 0.06
    assert abs(np.std([u.r for _, u in pairs if u.gamma_next]) - 2) < 0.08


def replay(s, t, alpha, memory=20):
    for _ in range(2):
        u = t.past(int(t.random() * memory)).again()
        s.w += alpha * u.rho * (u.r + u.gamma_next * (s.w @ u.x_next) - s.w @ u.x) * u.x


def far_off(s, t, alpha):
    s.w += alpha * (t.x + t.past(1e300 * t.step).x + t.past(np.inf).x + t.past(np.log(-t.b)).x)


@pytest.mark.parametrize(
    "algorithm",
    ["nstep_td", "truncated_etd", offpolicy.algorithm(replay), offpolicy.algorithm(far_off)],
)
def test_the_kernel_agrees_on_a_run_with_its_own_rewards_and_cuts(algorithm):
    data, generator = experience({"name": "collision", "features": 20}), np.random.default_rng(0)
    task = replace(data.model, reward_noise=0.5)
    own = {"rewards": generator.normal(size=300), "truncations": generator.random(300) < 0.2}
    trajectory = trajectory_of(data, task, **own)
    expected, _ = run_uncompiled(named(algorithm), values_for(algorithm), trajectory, strict=True)
    assert np.isfinite(expected).all()
    found = sweep_of(algorithm, data).error_sums([trajectory])[..., 0]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_no_return_or_emphasis_runs_across_a_cut():
    data, truncations = experience("baird", 60), np.arange(60) % 3 == 2
    trajectory = trajectory_of(
        data, truncations=truncations, rewards=np.ones(60), outcomes=np.full(60, 48)
    )
    steps, w = list(played(trajectory)), trajectory.initial_weights.copy()
    assert all(t.rho == 7 and t.gamma_next == 0.99 for t in steps)
    # The return of step k has the steps up to its cut, and bootstraps from the last of them.
    for k in range(60 - 3):
        t = steps[k]
        weights = 7 * (7 * 0.99) ** np.arange(3 - k % 3)
        w += 1e-5 * weights.sum() * (1 + 0.99 * w @ t.x_next - w @ t.x) * t.x

    def final(algorithm, **values):
        return sweep_of(algorithm, data, alpha=1e-5, **values).final_weights(trajectory)[0]

    np.testing.assert_allclose(final("nstep_td", n=4), w, rtol=1e-11)
    np.testing.assert_allclose(final("truncated_etd", n=5), final("etd", lambda_=0), rtol=1e-11)


def test_an_instance_draws_alike_whatever_its_neighbours():
    data, rule = experience("rooms", 800), offpolicy.algorithm(replay)
    together = compiled(rule, data, alpha=np.arange(1, 41) / 400, memory=np.resize([5, 50], 40))
    assert np.array_equal(compiled(rule, data, alpha=0.1, memory=50)[..., 0], together[..., -1])
