"""The field's data sets load as their libraries wrote them. data_sets/write.py made these."""

import shutil
from pathlib import Path

import minari
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from stream_support import densely, learned_steps, plain_returns, walk

import offpolicy
from offpolicy.inputs import formats

from plain import no_warnings
from support import ROOT

DATA = ROOT / "tests/data_sets"
pytestmark = pytest.mark.filterwarnings("ignore:.*(ignored|are used)")


def steps_in(source, **keys):
    """Returns all the steps that are read, whether or not a run has room for them."""
    learned_steps({"stream": str(source), "gamma": 0.9} | keys)
    return np.load("copy/resolved/stream.npy")


def assert_steps(steps, x, x_next, rewards, ends, truncated=None):
    ends = np.ravel(ends).astype(bool)
    np.testing.assert_array_equal(steps["x"], x)
    np.testing.assert_array_equal(steps["x_next"], x_next * ~ends[:, None])
    np.testing.assert_array_equal(steps["reward"], np.ravel(rewards))
    np.testing.assert_array_equal(steps["gamma"], 0.9 * ~ends)
    if truncated is not None:
        np.testing.assert_array_equal(steps["truncated"][~ends], truncated[~ends])


def as_minari_reads(name):
    episodes = list(minari.MinariDataset(DATA / "minari" / name / "data"))
    arrays = [
        (e.observations[:-1], e.observations[1:], e.rewards, e.terminations, e.truncations)
        for e in episodes
    ]
    return [np.concatenate(column) for column in zip(*arrays, strict=True)]


@pytest.mark.parametrize("name", ["hdf5-v0", "arrow-v0"])
@pytest.mark.parametrize("batch", [300, 10**6])
def test_minari(name, batch, monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", batch)
    x, x_next, rewards, ends, truncated = as_minari_reads(name)
    assert ends.any()
    assert (truncated & ~ends).any()
    with no_warnings():
        assert_steps(steps_in(DATA / "minari" / name), x, x_next, rewards, ends, truncated)
    steps = steps_in(DATA / "minari" / name / "data", cumulant="observations_2")
    np.testing.assert_array_equal(steps["reward"], x_next[:, 2])


def test_minari_with_a_dict_of_observations():
    folder = DATA / "minari/dict-v0"
    poles = [episode.observations["pole"] for episode in minari.MinariDataset(folder / "data")]
    steps = steps_in(folder, state="observations.pole")
    np.testing.assert_array_equal(steps["x"], np.concatenate([pole[:-1] for pole in poles]))
    np.testing.assert_array_equal(steps["x_next"][0], poles[0][1])
    with pytest.raises(offpolicy.InputError, match=r"It has: .*observations_cart.*`state: "):
        steps_in(folder)


@pytest.mark.parametrize("batch", [100, 10**6])
def test_d4rl_has_no_next_state_at_a_time_limit(batch, monkeypatch):
    monkeypatch.setattr(formats, "_BATCH_NUMBERS", batch)
    x, x_next, rewards, ends, truncated = as_minari_reads("hdf5-v0")
    lost = truncated & ~ends
    expected = [each[~lost] for each in (x, x_next, rewards, ends, np.roll(lost, -1))]
    np.savez("d4rl.npz", observations=x, rewards=rewards, terminals=ends, timeouts=truncated)
    for file in (DATA / "d4rl.hdf5", "d4rl.npz"):
        with pytest.warns(UserWarning, match="the episode is cut a step earlier"):
            assert_steps(steps_in(file), *expected)


@pytest.mark.parametrize("name", ["partial", "wrapped", "partial, with no position"])
def test_a_replay_buffer_of_stable_baselines(name):
    arrays = dict(np.load(DATA / f"sb3_{name[:7]}.npz"))
    if "no position" in name:
        del arrays["pos"], arrays["full"]
    np.savez("buffer.npz", **arrays)
    steps, read = steps_in("buffer.npz"), np.load(DATA / f"sb3_{name[:7]}_as_read.npz")
    assert_steps(steps, *read.values())
    assert np.bincount(steps["run"]).tolist() == [len(steps) / 3] * 3
    assert steps["truncated"].any()


def test_a_rollout_buffer_of_stable_baselines_has_that_library_s_returns():
    buffer = np.load(DATA / "sb3_rollout.npz")
    with pytest.warns(UserWarning, match="as Stable-Baselines3 reads it"):
        steps = steps_in(DATA / "sb3_rollout.npz")
    for number in range(2):
        of_run = steps[steps["run"] == number]
        returns = plain_returns({name: of_run[name] for name in of_run.dtype.names})
        counts = ~np.isnan(returns)
        assert counts.sum() > 20
        np.testing.assert_allclose(returns[counts], buffer["returns"][:-1, number][counts], 1e-5)

    with pytest.warns(UserWarning, match="as Stable-Baselines3 reads it"):
        np.testing.assert_array_equal(steps_in(DATA / "sb3_rollout_trained.npz"), steps)


@pytest.mark.filterwarnings("ignore:.*(time limit|goes on after|behaviour's own values)")
def test_rllib():
    rows = pd.concat(map(pd.read_parquet, sorted((DATA / "rllib").iterdir())))
    stops = rows["truncateds"] | (rows["eps_id"] != rows["eps_id"].shift(-1).ffill())
    x, x_next = (np.stack(rows[name]) for name in ("obs", "new_obs"))
    steps = steps_in(DATA / "rllib")
    assert_steps(steps, x, x_next, rows["rewards"], rows["terminateds"], stops.to_numpy())
    np.testing.assert_allclose([steps["pi"], steps["b"]], [np.exp(rows["action_logp"])] * 2, 1e-6)

    rows.assign(obs="BCJNGGhAqAAAAAAAAAA").to_parquet("packed.parquet", index=False)
    with pytest.raises(offpolicy.InputError, match=r"output_compress_columns=\[\]"):
        steps_in("packed.parquet")


def log_of(rows):
    steps = densely(walk(rows, 4, 2), 4)
    del steps["gamma"]
    return steps | {"run": np.arange(rows) * 12 // rows, "terminated": np.arange(rows) % 7 == 6}


@pytest.mark.filterwarnings("ignore:.*could be the reset")
def test_folders_of_parts_and_every_kind_of_arrow_file():
    log = log_of(120)
    frame = pl.DataFrame(log).with_columns(note=pl.lit("n").cast(pl.Categorical), text=pl.lit("t"))
    table = pa.table({name: list(values) for name, values in log.items()})
    Path("parts").mkdir()
    Path("parts/_SUCCESS").touch()
    for number in range(12):
        pq.write_table(table.slice(10 * number, 10), f"parts/part.{number}.parquet")
    frame.write_parquet("hive", partition_by="run")
    frame.write_ipc("polars.arrow")
    frame.write_ipc_stream("stream.arrow")
    tensors = [
        pa.FixedShapeTensorArray.from_numpy_ndarray(log[x].reshape(-1, 2, 2))
        for x in log
        if "x" in x
    ]
    unusual = table.set_column(0, "x", tensors[0]).set_column(1, "x_next", tensors[1])
    pq.write_table(unusual.append_column("id", pa.array([bytes(16)] * 120)), "tensors.parquet")
    table.to_pandas().assign(day=pd.period_range("2020", periods=120)).to_parquet("period.parquet")
    for source in (
        "parts",
        "hive",
        "polars.arrow",
        "stream.arrow",
        "tensors.parquet",
        "period.parquet",
    ):
        steps = steps_in(source)
        assert_steps(steps, log["x"], log["x_next"], log["reward"], log["terminated"])
        np.testing.assert_array_equal(steps["run"], log["run"])

    pq.write_table(table.drop_columns("terminated"), "parts/part.12.parquet")
    with pytest.raises(offpolicy.InputError, match=r"differs .* in the column 'terminated'"):
        steps_in("parts")
    shutil.rmtree("parts")
    Path("parts").mkdir()
    with pytest.raises(offpolicy.InputError, match="a folder with no Parquet"):
        steps_in("parts")


@pytest.mark.parametrize("has_next", [True, False])
@pytest.mark.parametrize("shape", [(3, 20), (20, 3)], ids=str)
@pytest.mark.parametrize("is_time_major", [True, False])
def test_the_states_show_which_axis_is_time(has_next, shape, is_time_major):
    runs, length = shape
    generator = np.random.default_rng(0)
    x = 50 * generator.random((runs, 1, 2)) + generator.random((runs, length + 1, 2))
    arrays = {"x": x[:, :-1], "reward": x[:, :-1, 0]} | ({"x_next": x[:, 1:]} if has_next else {})
    np.savez("log.npz", **{k: v.swapaxes(0, 1) if is_time_major else v for k, v in arrays.items()})
    with no_warnings():
        steps = steps_in("log.npz")
    np.testing.assert_array_equal(steps["x"], x[:, : length - (not has_next)].reshape(-1, 2))


def test_a_formula_with_no_stored_value_is_refused_where_it_is_read():
    book = openpyxl.Workbook()
    book.active.append(["x", "reward", "terminated"])
    for row in range(2, 9):
        book.active.append([row / 10, row % 2, f"=B{row}=1"])
    book.save("log.xlsx")
    with pytest.raises(
        offpolicy.InputError, match=r"line 2\): column 'terminated': it is a formula"
    ):
        steps_in("log.xlsx")
    book.active["C1"] = "note"
    book.save("log.xlsx")
    assert len(steps_in("log.xlsx")) == 6
