"""Each column of a log is used, checked, or named as ignored."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from offpolicy import InputError
from offpolicy.tasks.mdp.plausibility import warn_if_implausible

from plain import assert_repeats, emphatic_errors, moves, no_warnings, task_of
from support import assert_same_tables, compiled, experience, random_task, run, table, uncompiled

CHAIN = task_of((0, 0, 1), (1, 0, 2), (2, 0, "end", 1, 1))
LOOP = task_of((0, 0, 0, 0.5, 1), (0, 0, "end", 0.5, 1))
BANDIT = task_of((0, 0, "end"), (0, 1, "end", 1, 1))
TD = {"td": {"alpha": 0.05, "lambda": 0.5}}


def read(task, text, **keys):
    Path("log.csv").write_text(text.replace(" ", "\n"))
    return experience(task, None, transitions="log.csv", **keys)


def test_done_ends_an_episode_that_could_go_on():
    with no_warnings():
        data = read(LOOP, "state,action,next_state,done" + " 0,0,0,False 0,0,0,True" * 400)
    assert data.model.values[0, 0] == pytest.approx(1 / 0.55)
    assert compiled("td", data, alpha=0.05, lambda_=0)[0, -1, 0] < 0.05


@pytest.mark.parametrize(
    ("task", "text", "message"),
    [
        (CHAIN, "state,action,next_state 0,0,1 0,0,1", "row 2 .*time limit.*`truncated`"),
        (CHAIN, "state,action,next_state,terminated 0,0,1,True", "cannot end the episode"),
        (CHAIN, "state,action,next_state,terminated 2,0,,False", "`terminated` is false"),
        (CHAIN, "state,action,next_state,done 2,0,end,0", "`done` is false"),
        (CHAIN, "state,action,next_state,done 0,0,1,maybe", "'maybe' is neither true nor false"),
        (CHAIN, "s,obs,action,next_state 0,0,0,1", "either 'obs' or 's'"),
        (CHAIN, "episode,obs,action,next_obs 0,0,0,1 1,0,0,1 0,1,0,2", "episode 0 goes on"),
        (BANDIT, "obs,action,next_obs,reward 0,1,,1.07", "is 1.07, but the task's is 1 .*Drop"),
        (BANDIT, "obs,action,next_obs,behavior_prob 0,1,,0.9", "is 0.9, .*probability 0.5"),
        (BANDIT, "obs,action,next_obs,log_prob 0,1,,-0.105", "is -0.105, .*probability 0.5"),
        (
            task_of((0, 0, "end", 0.5, 1), (0, 0, "end", 0.5, 2)),
            "state,action,next_state 0,0,end",
            "several ways. Log a `reward`",
        ),
    ],
)
def test_refusals(task, text, message):
    with pytest.raises(InputError, match=message):
        read(task, text)


@pytest.mark.parametrize(
    ("task", "text", "message"),
    [
        (CHAIN, "state,action,next_state,Finished 0,0,1,no", "ignored 'finished'"),
        (CHAIN, "states,3 state,action,next_state 0,0,1", "ignored line 1"),
        (CHAIN, "state,obs,action,next_state 0,7,0,1", "ignored 'obs'"),
        (CHAIN, "state,action,next_state,gamma 0,0,1,0.99", "gamma is 0.99, .*γ is 0.9"),
        (CHAIN, "0,0,0,1 0,1,0,2", "run, state, action, next_state, and not as state, action, rew"),
        (CHAIN, "state,action,next_state 0,0,1 1,0,2 2,0", "line 4: has fewer cells"),
        (CHAIN, "obs,action,next_obs,done 0,0,1,1 0,0,1,0", "read as a time limit"),
        (CHAIN, "run,obs,action,next_obs 0,0,0,1 0,1,0,2 1,0,0,1", "from 1 to 2 steps"),
        (LOOP, "episode,obs,action,next_obs 0,0,0,0 1,0,0,0", "end, though it could be a time"),
        (LOOP, "t,obs,action,next_obs 0,0,0,0 1,0,0,0 0,0,0,0", "row 3 .*does not rise"),
        (BANDIT, "obs,action,next_obs,pi 0,1,,0.9", "π is 0.5"),
        (BANDIT, "obs,action,next_obs" + " 0,1," * 90 + " 0,0," * 10, "action 1 90 times in 100"),
        (
            BANDIT | {"reward_noise": 0.1},
            "obs,action,next_obs,reward" + " 0,1,,1.2 0,0,,0" * 20,
            "pays 1.2 on average",
        ),
    ],
)
def test_warnings(task, text, message):
    with pytest.warns(UserWarning, match=message):
        read(task, text)


def test_columns_that_agree_pass_in_silence():
    task = BANDIT | {"behaviour": ["1/3", "2/3"]}
    with no_warnings():
        read(task, "t,s,a,r,s_next,b,logp,pi,rho,gamma,prob 0,0,1,1,,0.67,-0.4055,0.5,0.75,0,1")


def test_honest_logs_are_plausible():
    for task in ("high_variance_rooms", random_task(np.random.default_rng(0), 30, 2)):
        data = experience(task, 2000)
        with no_warnings():
            for number in range(40):
                outcomes = data.sampler.run(number).outcomes[: 50 * (number + 1)]
                warn_if_implausible(Path("log"), data.model, outcomes, None)


def test_a_slight_lean_shows_when_states_are_pooled():
    ring = task_of(*((s, a, (s + 1) % 200) for s in range(200) for a in range(2)))
    leaning = experience(ring | {"behaviour": [0.4, 0.6]}, 1500).sampler.run(0).outcomes
    with pytest.warns(UserWarning, match="actions are implausible.*same behaviour"):
        warn_if_implausible(Path("log"), experience(ring).model, leaning, None)


def test_outcomes_are_merged_or_told_apart():
    task = task_of(
        *[(0, 0, 0, "1/6")] * 2,
        (0, 0, 0, "1/3", -5),
        (0, 0, 1, "1/6", 1),
        (0, 0, 2, "1/6", 2),
        states=3,
        terminal=[1, 2],
    )
    data = read(task, "state,action,next_state,reward 0,0,0,-5 0,0,0,0 0,0,,2 0,0,1,1")
    model = data.model
    np.testing.assert_allclose(model.probability, [1 / 3, 1 / 3, 1 / 6, 1 / 6])
    assert model.reward[data.sampler.run(0).outcomes].tolist() == [-5, 0, 2, 1]
    assert model.reward[
        read(task, "obs,action,next_obs 0,0,2 0,0,1").sampler.run(0).outcomes
    ].tolist() == [
        2,
        1,
    ]


@pytest.mark.parametrize("names", [["none", "NA"], ["true", "false"], ["1.0", "0.5"], ["007", "7"]])
def test_a_name_comes_before_any_other_reading(names):
    task = BANDIT | {"actions": names, "transitions": moves(*((0, a, "end") for a in names))}
    data = read(task, f"state,action,next_state 0,{names[1]},end 0,{names[0]},end")
    assert data.sampler.run(0).outcomes.tolist() == [1, 0]


def test_accents_match_however_they_are_encoded():
    task = BANDIT | {"actions": ["café"], "transitions": moves((0, "café", "end"))}
    assert read(task, "state,action,next_state 0,Cafe\u0301,end").sampler.run(
        0
    ).outcomes.tolist() == [0]


def test_long_run_numbers_stay_apart():
    data = read(BANDIT, f"run,obs,action,next_obs {2**62 + 1},0,1, {2**62},0,0,")
    assert data.data.outcomes.tolist() == [[0], [1]]


def test_arrays_of_runs_and_steps():
    state = np.array([[0, 1, 2, 0], [2, 0, 1, 2]])
    arrays = {"state": state, "action": 0 * state, "next_state": np.where(state < 2, state + 1, -1)}
    for saved in (arrays, {name: array.T for name, array in arrays.items()}):
        np.savez("log.npz", **saved)
        assert np.array_equal(experience(CHAIN, None, transitions="log.npz").data.outcomes, state)

    arrays = {"state": 0 * state, "action": state % 2, "next_state": 0 * state - 1}
    np.savez("log.npz", **arrays)
    with pytest.raises(InputError, match=r"both as \(runs, steps\) and as \(steps, runs\)"):
        experience(BANDIT, None, transitions="log.npz")
    np.savez("log.npz", **arrays, run=np.indices(state.shape)[0])
    assert np.array_equal(experience(BANDIT, None, transitions="log.npz").data.outcomes, state % 2)


def noisy_log(seed, steps=150):
    """A task with noisy rewards, and a log of it with a time limit at random."""
    generator = np.random.default_rng(seed)
    rows = [
        (s, a, to, p, s - a) for s in range(3) for a in range(2) for to, p in enumerate([0.3] * 3)
    ]
    rows += [(s, a, "end", 0.1, s - a) for s in range(3) for a in range(2)]
    log, state = [], 0
    for _ in range(steps):
        action, after = generator.integers(2), generator.integers(3)
        terminated, truncated = generator.random(2) < [0.1, 0.2]
        log.append(
            (state, action, state - action + generator.normal(), after, terminated, truncated)
        )
        state = 0 if terminated or truncated else after
    names = ["state", "action", "reward", "next_state", "terminated", "truncated"]
    return task_of(*rows, target=[0.3, 0.7], reward_noise=1), pd.DataFrame(log, columns=names)


@settings(max_examples=6)
@given(seed=st.integers(0, 1000), algorithm=st.sampled_from(["td", "etd", "etd_beta"]))
def test_noisy_rewards_and_cuts_against_a_plain_loop(seed, algorithm):
    task, log = noisy_log(seed)
    log.to_parquet("log.parquet")
    data = experience(task, None, transitions="log.parquet")
    model = data.model
    steps = log.assign(action=np.array([0.6, 1.4])[log["action"]]).itertuples(index=False)
    expected = emphatic_errors(steps, model.values[0], model.mu, 0.9, 0.05, 0.7, algorithm != "td")
    values = {"alpha": 0.05, "lambda_": 0.7} | ({"beta": 0.9} if algorithm == "etd_beta" else {})
    np.testing.assert_allclose(compiled(algorithm, data, **values)[0, :, 0], expected, rtol=1e-10)
    np.testing.assert_allclose(uncompiled(algorithm, data, **values), expected, rtol=1e-10)


def test_sampled_noise_leaves_the_outcomes_as_they_are():
    quiet, noisy = (experience(LOOP | {"reward_noise": sd}, 5000) for sd in (0, 3))
    assert quiet.sampler.run(0).rewards is None
    assert np.array_equal(quiet.sampler.run(0).outcomes, noisy.sampler.run(0).outcomes)
    assert stats.kstest((noisy.sampler.run(0).rewards - 1) / 3, "norm").pvalue > 1e-4
    assert abs(np.corrcoef(noisy.sampler.run(0).rewards, noisy.sampler.run(1).rewards)[0, 1]) < 0.06
    shorter = experience(LOOP | {"reward_noise": 3}, 10).sampler.run(0)
    assert np.array_equal(shorter.rewards, noisy.sampler.run(0).rewards[:10])


def test_rewards_and_cuts_are_recorded_and_decide_the_shards():
    task, log = noisy_log(0)
    study = {"task": task, "transitions": "log.parquet", "algorithms": TD}
    inside = log.index[~log["terminated"] & ~log["truncated"] & (log["next_state"] == 0)]
    scores = set()
    for edited in (
        log,
        log.assign(reward=log["reward"] + 0.01),
        log.assign(truncated=log["truncated"] | log.index.isin(inside)),
    ):
        edited.to_parquet("log.parquet")
        results = run(study, "out")
        scores.add(table(results, "runs")["auc"][0])
    assert len(scores) == 3
    assert_same_tables(results, run(study))
    Path("log.parquet").unlink()
    assert_repeats(results)


def test_rerun_runs_split_the_files():
    actions = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [1, 1]])
    text = "run,obs,action,next_obs" + "".join(f" {k},0,{a}," for k in range(5) for a in actions[k])
    np.save("features.npy", np.arange(1.0, 6).reshape(5, 1, 1))
    keys = {"features": "features.npy", "runs": 3}
    with no_warnings():
        data = read(BANDIT, text, rerun_runs=2, **keys)
    assert np.array_equal([data.sampler.run(k).outcomes for k in range(5)], actions)
    assert [data.sampler.features(k).item() for k in range(5)] == [1, 2, 3, 4, 5]
    study = {"task": BANDIT, "transitions": "log.csv", "rerun_runs": 2, "algorithms": TD} | keys
    results = run(study)
    assert set(table(results, "rerun/runs")["run"]) == {3, 4}
    assert_repeats(results)

    with pytest.warns(UserWarning, match="has 2, too few for the rerun's 4.*`rerun_runs: 2`"):
        data = read(BANDIT, text, rerun_runs=4, **keys)
    assert len(data.data.outcomes) == 3
    assert [data.sampler.features(k).item() for k in range(3, 7)] == [1, 2, 3, 1]
