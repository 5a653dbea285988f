"""A table of sensors is a task, however it is held or saved."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from stream_support import learned_steps, study, td_weights

import offpolicy
from offpolicy.experiment.reading import read_experiment
from offpolicy.inputs import formats
from offpolicy.simulation.kinds import source_of
from offpolicy.tasks.logs import stream_log
from offpolicy.tasks.streams.logged import STEPS_FILE

from plain import no_warnings
from support import run, table

KEYS = {"state": ["light", "Speed (m/s)"], "cumulant": "light", "gamma": 0.8}
TD = {"alpha": 0.02, "lambda": 0.8}
TILES = {"tilings": 2, "tiles": 3, "separately": True}


def sensors(rows=400):
    noise = np.random.default_rng(0).normal(size=(2, rows))
    light = np.sin(np.arange(rows) / 7) + noise[0] / 10
    return pd.DataFrame({"light": light, "Speed (m/s)": 3 + noise[1]}).round(4)


def test_a_spreadsheet_s_csv_and_any_dataframe_give_the_same_steps(monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", 300)
    frame = sensors()
    times = pd.date_range("2024-02-01 23:58", periods=len(frame), freq="s")
    timed = frame.assign(Time=times.strftime("%d/%m/%Y %H:%M:%S"))
    timed.to_csv("excel.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    timed.to_csv("quoted.csv", index=False, quoting=1, lineterminator="\r\n")
    np.savez("arrays.npz", **frame)
    sources = ["excel.csv", "quoted.csv", "arrays.npz", frame, frame.set_index(times)]
    sources += [pl.from_pandas(frame), pa.table(frame), dict(frame)]
    for source in sources:
        with no_warnings():
            steps = learned_steps({"stream": source} | KEYS)
        np.testing.assert_array_equal(steps["x"], frame[:-1])
        np.testing.assert_array_equal(steps["x_next"], frame[1:])
        np.testing.assert_array_equal(steps["reward"], frame["light"][1:])
        assert {*steps["gamma"], *steps["pi"], *steps["b"]} == {0.8, 1}
    keys = {"stream": frame, "state": "light", "reward": "Speed (m/s)", "gamma": 0.5}
    np.testing.assert_array_equal(learned_steps(keys)["reward"], frame["Speed (m/s)"][:-1])


def test_new_marks_next_values_only_in_rllib_s_new_obs():
    total, new = sensors().to_numpy().T
    keys = {"state": "cases", "cumulant": "cases", "gamma": 0.5}
    with pytest.warns(UserWarning, match="ignored.*new_cases"):
        steps = learned_steps(keys | {"stream": {"cases": total, "new_cases": new}})
    np.testing.assert_array_equal([steps["x_next"][:, 0], steps["reward"]], [total[1:]] * 2)

    keys = {"state": "obs", "cumulant": "obs", "gamma": 0.5}
    with no_warnings():
        steps = learned_steps(keys | {"stream": {"obs": total[:-1], "new_obs": total[1:]}})
    np.testing.assert_array_equal([steps["x_next"][:, 0], steps["reward"]], [total[1:]] * 2)


def test_a_bad_cell_late_in_a_long_csv_is_named_by_its_line(monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", 200)
    frame = sensors().astype(str)
    frame.loc[333, "light"] = "off"
    Path("log.csv").write_text("Robot 7\n\n" + frame.to_csv(index=False))
    with pytest.warns(UserWarning, match="Titles"), pytest.raises(offpolicy.InputError) as refusal:
        learned_steps({"stream": "log.csv"} | KEYS)
    assert "row 334 (line 337): column 'light'" in str(refusal.value)


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 2**32), batch=st.sampled_from([15, 60, 10**6]), cumulant=st.booleans())
def test_each_row_leads_to_the_next_of_its_run_and_episode(monkeypatch, seed, batch, cumulant):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", batch)
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"run": generator.integers(3, size=90), "s": 1 + generator.random(90)})
    frame["terminated"], frame["truncated"] = generator.random((2, 90)) < 0.1
    expected = []
    for _, rows in frame.groupby("run"):
        steps = []
        for row, following in zip(rows.itertuples(), [*rows["s"][1:], None], strict=True):
            if row.terminated:
                steps.append([row.s, 0, 0 if cumulant else row.s, 0, False])
            elif row.truncated and steps:
                steps[-1][-1] = True
            elif following and not row.truncated:
                steps.append([row.s, following, following if cumulant else row.s, 0.9, False])
        expected += steps
    task = {"stream": frame, "state": "s", "cumulant" if cumulant else "reward": "s", "gamma": 0.9}
    learned_steps(task)
    found, expected = np.load("copy/resolved/stream.npy"), np.array(expected)
    columns = [found["x"], found["x_next"], found["reward"], found["gamma"]]
    np.testing.assert_array_equal(np.column_stack(columns), expected[:, :4])
    goes_on = found["gamma"] > 0
    np.testing.assert_array_equal(found["truncated"][goes_on], expected[goes_on, 4])


def test_a_predicted_column_keeps_its_other_meaning():
    frame = sensors().set_axis(["x_0", "x_1"], axis="columns")
    frame["terminated"] = np.arange(400) % 9 == 8
    for key, name in (("cumulant", "x_0"), ("reward", "terminated")):
        steps = learned_steps({"stream": frame, key: name, "gamma": 0.8})
        np.testing.assert_array_equal(steps["x"], frame[["x_0", "x_1"]][:-1])
        np.testing.assert_array_equal(steps["gamma"] == 0, frame["terminated"][:-1])
    colours = sensors().set_axis(["r", "b"], axis="columns")
    steps = learned_steps({"stream": colours, "state": ["r", "b"], "cumulant": "b", "gamma": 0.8})
    assert set(steps["b"]) == {1}


def test_time_shows_a_log_that_is_out_of_order_or_has_a_break():
    frame = sensors().assign(time=np.arange(400) + 100.0 * (np.arange(400) > 50))
    with pytest.warns(
        UserWarning, match=r"row 51: the time in .time. pauses after this row \(1 in all\)"
    ):
        learned_steps({"stream": frame} | KEYS)
    with pytest.raises(offpolicy.InputError, match="Sort the rows from the oldest"):
        learned_steps({"stream": frame[::-1]} | KEYS)


def test_time_is_checked_though_it_is_coarse_has_a_blank_or_stands_in_two_columns():
    moments = pd.date_range("2024-03-12 22:00", periods=400, freq="min")
    split = sensors().assign(Date=moments.strftime("%d/%m/%Y"), Time=moments.strftime("%H:%M"))
    with no_warnings():
        learned_steps({"stream": split} | KEYS)
    coarse = sensors().assign(time=np.arange(400) // 60)
    with_blank = sensors().assign(time=np.r_[np.nan, 1:400])
    for frame in (split, coarse, with_blank):
        with pytest.raises(offpolicy.InputError, match="Sort the rows from the oldest"):
            learned_steps({"stream": frame[::-1]} | KEYS)


def with_rows(rows, **values):
    frame = sensors().assign(**{name: 0.0 for name in values if name != "light"})
    frame.loc[rows, list(values)] = list(values.values())
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (sensors().assign(time=np.arange(400) // 2), "stands still .* several recordings"),
        (sensors().drop([50, 51]).reindex(range(400)), r"row 50 \(line 51\): lines with no data"),
        (with_rows([9], terminated=np.nan), "row 10 .*an empty 'terminated' is read as false"),
        (with_rows([9], light=-9999), "a few states stretch the box .* light runs from -9999"),
        (sensors().assign(discount=0.5), "replaces the column 'discount'"),
    ],
)
def test_what_may_have_been_meant_otherwise_gets_a_warning(frame, message):
    frame.to_csv("robot.csv", index=False)
    with pytest.warns(UserWarning, match=message):
        learned_steps({"stream": "robot.csv", "features": TILES} | KEYS)


def test_a_point_among_decimal_commas_may_separate_thousands():
    frame = sensors().assign(light=["1.211", "982"] * 200)
    frame.to_csv("robot.csv", sep=";", decimal=",", index=False)
    with pytest.warns(UserWarning, match=r"1\.211 is not read as 1211"):
        learned_steps({"stream": "robot.csv"} | KEYS)


def test_cumulants_with_and_without_next_values_are_not_read_together():
    task = KEYS | {"stream": sensors().assign(c=1, next_c=1), "cumulant": ["c", "light"]}
    with pytest.raises(offpolicy.InputError, match="none for 'light'"):
        run({"tasks": {"robot": task}, "algorithms": {"td": TD}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"state": ["ligth"]}, "no column 'ligth' for `state`. Did you mean 'light'"),
        ({"gamma": None}, "no column 'gamma'.* as in `gamma: 0.9`"),
        ({"cumulant": None}, "no column 'reward'.* as `cumulant` or `reward`"),
        ({"state": None}, "no column 'x'.* as in `state: "),
        ({"reward": "light"}, "not both"),
        ({"gamma": [0.5, 0.9]}, "make 2 tasks. Put it under `tasks`"),
        ({"stream": pl.from_pandas(sensors()).lazy()}, "its `collect"),
        ({"stream": sensors().assign(time=[*map(str, range(399)), "Total"])}, "row 400: .Total"),
        ({"stream": sensors().assign(pi=0.5)}, "no column 'b'"),
        ({"stream": sensors().assign(b=0.5)}, "no column 'pi'"),
        ({"stream": sensors().assign(rho=-0.5)}, "not its logarithm"),
        ({"stream": sensors().replace(sensors()["light"][9], np.nan)}, "row 10: 'light' has a"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*ignored")
def test_what_is_missing_is_named_with_its_cure(keys, message):
    with pytest.raises(offpolicy.InputError, match=message):
        learned_steps({"stream": sensors()} | KEYS | keys)


@offpolicy.algorithm
def looks_back_at_b(s, t, alpha):
    s.w += alpha * t.past(2).b * t.x


def test_ratios_alone_or_densities_do_as_well_as_probabilities():
    frame, pi = sensors(), np.random.default_rng(1).uniform(0.2, 0.8, 400)
    logs = [frame.assign(pi=pi, b=0.5), frame.assign(pi=8 * pi, b=4), frame.assign(rho=2 * pi)]
    algorithms = {name: {"alpha": 0.01, "lambda": 0.7} for name in ("etd", "vtrace")}
    first, *others = (
        table(study({"stream": log} | KEYS, runs=1, rerun_runs=1, algorithms=algorithms), "runs")
        for log in logs
    )
    for other in others:
        pd.testing.assert_frame_equal(other, first, rtol=1e-12)
    for rule in ("tree_backup", "abtd", looks_back_at_b):
        keys = {"algorithm": rule, "alpha": 0.1}
        keys |= {"tree_backup": {"lambda": 1}, "abtd": {"zeta": 1}}.get(rule, {})
        with pytest.raises(offpolicy.InputError, match="mine reads π or b"):
            study({"stream": logs[2]} | KEYS, rerun_runs=0, algorithms={"mine": keys})


def test_an_unbroken_log_is_cut_into_runs_that_each_start_afresh():
    frame = sensors(1601)
    results = study({"stream": frame} | KEYS, runs=2)
    assert table(results, "stream")[["held_out", "on_policy"]].values.tolist() == [[100, True]]
    x = frame.to_numpy()
    for number in range(4):
        states = x[400 * number :][:302]
        steps = {"x": states[:-1], "x_next": states[1:], "reward": states[1:, 0]}
        steps |= {"gamma": np.full(301, 0.8), "pi": np.ones(301), "b": np.ones(301)}
        np.testing.assert_allclose(results.weights("td", number), td_weights(steps, 0.02, 0.8)[300])


@pytest.mark.parametrize("runs", [1, 2], ids=["one long run", "a column of runs"])
def test_a_log_that_marks_its_episodes_can_be_counted_in_them(runs):
    frame = sensors().assign(terminated=np.random.default_rng(2).random(400) < 0.1)
    frame["run"] = np.arange(400) * runs // 400
    evaluation = frame[KEYS["state"]][:5].assign(value=1.0)
    task = {"stream": frame, "evaluation": evaluation} | KEYS
    results = study(task, episodes=6, runs=1, rerun_runs=1)
    learned_steps(task)
    steps = np.load("copy/resolved/stream.npy")
    stops = np.flatnonzero(steps["gamma"] == 0) + 1
    start = stops[5] if runs == 1 else np.argmax(steps["run"] == 1)
    weights = td_weights({name: steps[name][start:] for name in steps.dtype.names}, 0.02, 0.8)
    after_each = weights[stops[stops > start][:6] - start]
    errors = np.sqrt(
        np.mean((after_each @ evaluation[KEYS["state"]].to_numpy().T - 1) ** 2, axis=1)
    )
    np.testing.assert_allclose(table(results, "rerun/curves")["mean"], errors)


def test_a_coding_finds_its_box_from_the_steps_that_are_learned_from():
    frame = sensors(401)
    frame.loc[350:, "light"] += 5
    with pytest.warns(UserWarning, match=r"5\d of 400 states are outside the box: light runs from"):
        results = study({"stream": frame, "features": TILES} | KEYS, rerun_runs=0)
    low, high = frame[:300].min(), frame[:300].max()
    box = {"low": low.tolist(), "high": high.tolist()}
    with pytest.warns(UserWarning, match="outside the box"):
        given = study({"stream": frame, "features": TILES | box} | KEYS, rerun_runs=0)
    assert results.table("runs") == given.table("runs")
    (facts,) = table(results, "stream").itertuples()
    assert (facts.features, facts.active) == (12, 4)
    assert facts.outside_box == ((frame[:-1] < low) | (frame[:-1] > high)).any(axis=1).sum()


@pytest.mark.parametrize("kind", [{"tilings": 3, "tiles": 4}, {"radial": 3}])
@pytest.mark.filterwarnings("ignore:.*ignored")
def test_separately_codes_each_dimension_as_it_would_be_alone(kind):
    def features(state, **more):
        steps = learned_steps(KEYS | {"stream": sensors(), "state": state, "features": kind | more})
        return np.eye(24)[steps["active"]].sum(axis=1) if "tiles" in kind else steps["x"]

    width = 12 if "tiles" in kind else 3
    alone = [features(name)[:, :width] for name in KEYS["state"]]
    np.testing.assert_array_equal(features(KEYS["state"], separately=True), np.hstack(alone))


def test_a_box_that_hides_all_differences_is_pointed_out():
    features = {"radial": 4, "low": -1e10, "high": 1e10}
    with pytest.warns(UserWarning, match="so wide that the states look alike: light runs from"):
        learned_steps({"stream": sensors(), "features": features} | KEYS)


def test_radial_features_are_made_a_stretch_at_a_time():
    rows = 40_000
    task = {"stream": sensors(rows), "features": {"radial": 45}} | KEYS
    tracemalloc.start()
    experiment = read_experiment({"task": task, "rerun_runs": 0, "algorithms": {"td": TD}})
    Path("resolved").mkdir()
    experiment.record.files[STEPS_FILE](Path(STEPS_FILE))
    next(source_of(experiment).stream.stretches(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * 45**2 / 10
    assert Path(STEPS_FILE).stat().st_size < 80 * rows


def test_many_questions_come_from_one_reading_and_each_is_as_it_would_be_alone(monkeypatch):
    sensors(801).to_parquet("robot.parquet")
    readings, read = [], stream_log.completed_batches
    monkeypatch.setattr(stream_log, "completed_batches", lambda x: readings.append(x) or read(x))
    task = KEYS | {"stream": "robot.parquet", "features": TILES | {"low": -2, "high": 7}}
    keys = {"runs": 1, "rerun_runs": 1, "algorithms": {"td": TD}}
    alone = run(keys | {"task": task | {"cumulant": "Speed (m/s)", "gamma": 0.5}})
    once = len(readings)
    many = run(keys | {"tasks": [task | {"cumulant": KEYS["state"], "gamma": [0.5, 0.8]}]}, "many")
    assert len(readings) == 2 * once
    assert len({file.stat().st_ino for file in Path("many").glob(f"*/{STEPS_FILE}")}) == 1
    names = [f"robot, cumulant={name}, gamma={g}" for name in KEYS["state"] for g in (0.5, 0.8)]
    assert list(many) == names
    assert len(set(table(many, "comparison")["error"])) == 4

    Path("robot.parquet").unlink()
    for results in (many, run("many/resolved.yaml", "again")):
        assert results[names[2]].table("runs") == alone.table("runs")
        np.testing.assert_array_equal(results[names[2]].weights("td"), alone.weights("td"))
    assert len({file.stat().st_ino for file in Path("again").glob(f"*/{STEPS_FILE}")}) == 1


def test_messages_name_the_columns_as_the_user_has_them():
    log = sensors().assign(mood=1.0, truncated=np.arange(400) % 50 == 9)

    def read(frame, **keys):
        read_experiment({"task": KEYS | {"stream": frame} | keys, "algorithms": {"td": TD}})

    with pytest.warns(UserWarning, match=r"ignored") as caught:
        read(log)
    said = "\n".join(str(each.message) for each in caught)
    assert "The columns that are read: light, Speed (m/s), run" in said
    assert "as `next_light, next_Speed (m/s)`" in said
    with pytest.raises(offpolicy.InputError, match=r"no column 'pi'\. It has: .*light"):
        read(sensors().assign(b=0.5))
    with pytest.raises(offpolicy.InputError, match=r"\{tilings: 1, tiles: n\}"):
        read(sensors(), features="tabular")
