"""A stream's episodes are read as a finite task's are, and a log that is right stays as it is."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stream_support import save, study, td_weights, walk

from offpolicy import InputError
from offpolicy.inputs import formats
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.logs import log_columns
from offpolicy.tasks.logs.log_columns import COLUMNS, Kind, LogColumn, UsedBy, known_columns
from offpolicy.tasks.logs.stream_keys import log_keys
from offpolicy.tasks.logs.stream_log import LogFile

from plain import assert_repeats, no_warnings, task_of
from support import experience, table

STATES, GOAL = 6, 5
ONE_HOT = np.eye(STATES)


def corridor(steps=600, seed=0, starts=(0,), step_reward=-0.1, limit=20):
    """Returns a true log of a walk to a goal. `reset` is the next row's state."""
    generator = np.random.default_rng(seed)
    rows, state, time, episode = [], generator.choice(starts), 0, 0
    for _ in range(steps):
        right = generator.random() < 0.5
        after, time = max(0, state + (1 if right else -1)), time + 1
        terminated, truncated = after == GOAL, after != GOAL and time == limit
        stops = terminated or truncated
        reset = generator.choice(starts) if stops else after
        rows.append(
            {"state": state, "after": after, "reset": reset, "episode": episode}
            | {"reward": 5.0 if terminated else step_reward, "gamma": 0.9}
            | {"pi": 0.8 if right else 0.2, "b": 0.5}
            | {"terminated": terminated, "truncated": truncated}
        )
        state, time, episode = reset, 0 if stops else time, episode + stops
    return pd.DataFrame(rows)


def done(log):
    return log["terminated"] | log["truncated"]


def with_reset_rows(log):
    stops = log[done(log)]
    resets = stops.assign(state=stops["after"], after=stops["reset"], reward=0.0)
    resets = resets.assign(terminated=False, truncated=False)
    return pd.concat([log, resets]).sort_index(kind="stable").reset_index(drop=True)


def with_reset_states(log):
    return log.assign(after=log["reset"])


def with_gamma_zeroed(log):
    return log.assign(gamma=0.9 * ~done(log))


def with_plural_flags(log):
    return log.rename(columns={"terminated": "terminals", "truncated": "timeouts"})


def without_cut_steps(log):
    earlier = log["truncated"].shift(-1, fill_value=False)
    return log.assign(truncated=earlier)[~log["truncated"]]


def columns_of(log, features=ONE_HOT, unlogged=("episode",)):
    name = "active" if features.dtype.kind == "i" else "x"
    others = log.drop(columns=["state", "after", "reset", *unlogged])
    columns = {name: features[log["state"]], f"{name}_next": features[log["after"]]}
    return columns | {name: others[name].to_numpy() for name in others}


def steps_of(columns):
    """Returns the steps that rules would see."""
    keys = log_keys(Entry({"stream": save("log.parquet", **columns)}, "test"))
    LogFile(keys).copy_steps(Path("copy.npy"))
    return np.load("copy.npy")


def assert_read_as_written(columns):
    steps = steps_of(columns)
    assert np.array_equal(steps["gamma"], np.where(columns["terminated"], 0, columns["gamma"]))
    assert np.array_equal(steps["truncated"], columns["truncated"])


HABITS = [
    (with_reset_rows, lambda log: log, "ignored, as the reset that follows an episode"),
    (with_reset_states, without_cut_steps, "ignored, and the episode is cut a step earlier"),
    (with_gamma_zeroed, lambda log: log, "time limit, which bootstraps with gamma 0.9"),
]


@pytest.mark.parametrize(
    ("written", "meant", "message"), [(with_plural_flags, lambda log: log, None), *HABITS]
)
def test_a_loggers_habit_is_undone_once_and_for_all(written, meant, message):
    log = corridor()
    task = {
        "stream": save("log.parquet", **columns_of(written(log))),
        "evaluation": save("states.parquet", x=ONE_HOT, value=np.arange(6.0)),
    }
    with pytest.warns(UserWarning, match=message) if message else no_warnings():
        results = study(task, "out", steps=500, rerun_runs=0)
    right = meant(log).assign(gamma=0.9 * ~log["terminated"])
    weights = td_weights(columns_of(right), 0.02, 0.8)[:500]
    errors = np.sqrt(np.mean((weights - np.arange(6)) ** 2, axis=1))
    assert table(results, "summary")["auc_mean"][0] == pytest.approx(errors.mean(), rel=1e-10)
    assert_repeats(results)


@pytest.mark.parametrize("features", [ONE_HOT, np.arange(STATES)[:, None]], ids=["dense", "listed"])
@pytest.mark.parametrize("numbers_at_once", [40, 300])
@pytest.mark.parametrize(("written", "meant", "message"), HABITS)
def test_batches_and_interleaved_runs_change_nothing(
    written, meant, message, numbers_at_once, features, monkeypatch
):
    runs = [corridor(200, seed, limit=12).assign(run=seed) for seed in range(2)]
    with no_warnings():
        expected = steps_of(columns_of(pd.concat(map(meant, runs)), features))
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", numbers_at_once)
    interleaved = pd.concat(map(written, runs)).sort_index(kind="stable")
    with pytest.warns(UserWarning, match=message) as caught:
        assert np.array_equal(steps_of(columns_of(interleaved, features)), expected)
    assert len(caught) == 1


@pytest.mark.parametrize("written", [with_reset_rows, with_reset_states])
def test_a_stream_and_a_finite_log_get_the_same_warning(written):
    log = written(corridor())
    moves = [(s, 0, max(0, s + step), 0.5) for s in range(GOAL) for step in (-1, 1)]
    task = task_of(*((*m, 5 if m[2] == GOAL else -0.1) for m in moves), states=6, terminal=GOAL)
    finite = log[["state", "reward", "terminated", "truncated"]].assign(a=0, next=log["after"])
    finite.to_parquet("log.parquet")
    with pytest.warns(UserWarning, match="ignored") as of_finite:
        experience(task, None, transitions="log.parquet")
    with pytest.warns(UserWarning, match="ignored") as of_stream:
        steps_of(columns_of(log))
    assert str(of_stream[0].message).endswith(
        str(of_finite[0].message).replace("final_state", "x_next")
    )


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "features",
    [ONE_HOT, np.ones((STATES, 1)), np.eye(2)[[0, 0, 0, 1, 1, 0]], np.arange(6.0)[:, None]],
    ids=["one-hot", "constant", "the goal looks like the start", "a number"],
)
def test_true_logs_stay_as_they_are(features, seed):
    log = corridor(1500, seed, starts=range(1 + seed % 3), step_reward=seed % 2, limit=3 + 3 * seed)
    first_steps_pay_nothing = log["reward"].mask(done(log).shift(fill_value=True), 0)
    resets_at_ends = log["after"].mask(log["terminated"], log["reset"])
    for true in (
        log,
        log.assign(reward=first_steps_pay_nothing),
        log.assign(after=resets_at_ends),
        log.sample(frac=1, random_state=seed).assign(truncated=True),
    ):
        with no_warnings():
            assert_read_as_written(columns_of(true, features))


@pytest.mark.filterwarnings("ignore:.*read as an episode's first step")
@pytest.mark.parametrize("seed", range(8))
def test_first_steps_that_pay_nothing_are_no_resets(seed):
    log = corridor(3000, seed, starts=range(1 + seed % 4), step_reward=0, limit=None)
    assert len(steps_of(columns_of(with_reset_states(log)))) == len(log)


def test_reset_rows_that_nothing_gives_away_get_a_warning():
    log = with_reset_rows(corridor(starts=range(4), step_reward=0, limit=None))
    with pytest.warns(UserWarning, match="though it could be the reset that follows"):
        assert_read_as_written(columns_of(log))


@pytest.mark.parametrize("seed", range(8))
def test_a_continuing_log_with_flags_stays_as_it_is(seed):
    steps, rows = walk(2000, 8 + 20 * seed, 2, seed), np.arange(2000)
    steps |= {"terminated": rows < 0, "truncated": rows % 50 == 49}
    steps["reward"] *= seed % 2
    with no_warnings():
        assert_read_as_written(steps)
    with pytest.warns(UserWarning, match="though it could be the reset state"):
        assert_read_as_written(steps | {"terminated": steps["gamma"] == 0})


def test_reset_rows_among_many_starts_show_by_their_reward():
    log = corridor(starts=range(4))
    with pytest.warns(UserWarning, match="ignored, as the reset"):
        steps = steps_of(columns_of(with_reset_rows(log)))
    assert np.array_equal(steps, steps_of(columns_of(log)))


def test_reset_states_that_no_end_confirms_get_a_warning():
    log = with_reset_states(corridor(limit=4))
    with pytest.warns(UserWarning, match="though it could be the reset state"):
        assert_read_as_written(columns_of(log))


def test_a_zero_gamma_stands_unless_the_log_shows_the_true_one():
    log = with_gamma_zeroed(corridor())
    with pytest.warns(UserWarning, match="read as the episode's end, as the other rows"):
        assert_read_as_written(columns_of(log.assign(gamma=log["gamma"] * log["pi"])))
    with no_warnings():
        assert_read_as_written(columns_of(log.assign(gamma=log["gamma"] * (log["after"] != 2))))


def test_any_two_marks_tell_ends_from_cuts():
    log = corridor().assign(done=done)
    expected = steps_of(columns_of(log))
    with no_warnings():
        for unlogged in (["terminated"], ["truncated"], ["truncated", "done"]):
            assert np.array_equal(steps_of(columns_of(log, unlogged=unlogged)), expected)
    log["gamma"] *= ~log["terminated"]
    with pytest.warns(UserWarning, match="read as a time limit"):
        steps = steps_of(columns_of(log, unlogged=["terminated", "truncated", "done"]))
    assert np.array_equal(steps, expected)
    with pytest.raises(InputError, match="is 'done' with a gamma above 0"):
        steps_of(columns_of(log, unlogged=["terminated", "truncated"]))


def test_an_episode_column_that_the_steps_contradict_is_ignored():
    log = corridor()
    counted_early = log.assign(episode=log["episode"] + done(log))
    with pytest.warns(UserWarning, match="`episode` changes, but the next row goes on"):
        assert_read_as_written(columns_of(counted_early, unlogged=()))


def test_an_episode_in_pieces_is_cut_after_each():
    log = corridor().sample(frac=1, random_state=0)
    with pytest.warns(
        UserWarning, match="goes on after another has begun|next features|time limit"
    ):
        steps = steps_of(columns_of(log, unlogged=()))
    changes = log["episode"] != log["episode"].shift(-1, fill_value=log["episode"].iloc[-1])
    assert np.array_equal(steps["gamma"], 0.9 * ~log["terminated"])
    assert np.array_equal(steps["truncated"], (changes & ~log["terminated"]) | log["truncated"])


def test_a_result_folders_steps_are_never_read_anew():
    log = with_reset_rows(corridor(limit=4))
    with pytest.warns(UserWarning, match="ignored, as the reset"):
        steps_of(columns_of(log))
    steps = steps_of(columns_of(log.assign(reward=1.0)))
    steps["reward"] = log["reward"]
    np.save("stream.npy", steps)
    with no_warnings():
        LogFile(log_keys(Entry({"stream": "stream.npy"}, "test"))).copy_steps(Path("again.npy"))
    assert np.array_equal(np.load("again.npy"), steps)


@pytest.mark.parametrize("limit", [1, 500], ids=["every row is cut", "reset states"])
def test_reading_episodes_holds_no_rows_but_those_near_a_doubtful_stop(limit, monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", 20_000)

    def peak_bytes(rows):
        x = np.random.default_rng(0).random((rows + 1, 1))
        columns = dict.fromkeys(("reward", "gamma", "pi", "b"), np.ones(rows))
        columns |= {"x": x[:-1], "x_next": x[1:] + (limit == 1)}
        save("log.parquet", **columns, truncated=np.arange(rows) % limit == 0)
        tracemalloc.start()
        LogFile(log_keys(Entry({"stream": "log.parquet"}, "test")))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    episode_starts = 16 * 100_000 // limit
    assert peak_bytes(120_000) - peak_bytes(20_000) < episode_starts + 100_000


@pytest.mark.parametrize("file", [UsedBy.FINITE, UsedBy.STREAM, UsedBy.EVALUATION])
def test_no_name_stands_for_two_columns(file):
    columns = [column for column in COLUMNS if file in column.used_by]
    names = [n for c in columns for n in f"{c.name} {c.stream_name} {c.aliases}".split()]
    assert len(names) == len(set(names))


def test_one_row_gives_both_kinds_of_log_an_alias(monkeypatch):
    row = LogColumn("truncated", Kind.FLAG, UsedBy.LOGS, "out_of_time")
    monkeypatch.setattr(log_columns, "COLUMNS", (*COLUMNS, row))
    assert known_columns(UsedBy.FINITE).aliases["truncated"] == ("out_of_time",)
    log = corridor()
    Path("log.csv").write_text("state,action,next_state,out_of_time\n0,0,1,1\n0,0,1,0\n")
    with no_warnings():
        steps = steps_of(columns_of(log.rename(columns={"truncated": "out_of_time"})))
        finite = experience(task_of((0, 0, 1), (1, 0, "end")), None, transitions="log.csv")
    assert np.array_equal(steps["truncated"], log["truncated"])
    assert finite.data.truncations.tolist() == [[True, False]]


def test_an_alias_beside_its_column_may_have_any_shape():
    columns = columns_of(corridor())
    np.savez("log.npz", **columns, action_probs=np.full((600, 2), 0.5))
    with pytest.warns(UserWarning, match="ignored 'action_probs' of shape"):
        assert LogFile(log_keys(Entry({"stream": "log.npz"}, "test"))).lengths.tolist() == [600]
