"""Features and transitions as pandas, R, Excel and NumPy save them."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from offpolicy import InputError
from offpolicy.experiment.reading import read_experiment

from support import REFERENCE, SMALL, assert_same_tables, run, table

# Titles, indexes and remarks are named as ignored. Here it is the values that count.
pytestmark = pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")

LOG = pd.read_csv(REFERENCE / "collision/transitions.csv")
FEATURES = np.load(REFERENCE / "collision/features.npy")
WIDE = pd.DataFrame(FEATURES.reshape(16, 6) / 4)
KEYED = pd.concat(
    [pd.DataFrame({"run": np.repeat([0, 1], 8), "state": [*range(8)] * 2}), WIDE.add_prefix("x")],
    axis=1,
)
BASE = SMALL | {"runs": 2, "steps": 1000}


def text(content, encoding="utf-8"):
    Path("data.csv").write_bytes(content.encode(encoding))


def as_r_table(frame):
    text(frame.set_axis(frame.index + 1).to_csv(sep=" ", index_label=False, na_rep="NA"))


def with_title(frame):
    lines = frame.to_csv(index=False).splitlines()
    blank = "," * (frame.shape[1] - 1)
    text("\r\n".join([f'"Collision, 2026"{blank}', blank, *lines[:5], "", *lines[5:], blank, ""]))


SAVERS = {
    "plain": lambda f: f.to_csv("data.csv", index=False),
    "index": lambda f: f.to_csv("data.csv"),
    "index twice": lambda f: f.reset_index(names="Unnamed: 0").to_csv("data.csv"),
    "semicolons": lambda f: f.to_csv(
        "data.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig"
    ),
    "excel text": lambda f: f.to_csv("data.csv", sep="\t", index=False, encoding="utf-16"),
    "excel hint": lambda f: text("sep=;\n" + f.to_csv(sep=";", index=False)),
    "capitals": lambda f: f.rename(columns=lambda c: str(c).replace("_", " ").title()).to_csv(
        "data.csv", index=False
    ),
    "write.csv": lambda f: f.set_axis(f.index + 1).to_csv(
        "data.csv", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC
    ),
    "write.table": as_r_table,
    "title": with_title,
    "savetxt": lambda f: np.savetxt(
        "data.csv", f.to_numpy(float), header=" ".join(map(str, f.columns))
    ),
    "parquet": lambda f: f.rename(columns=str).to_parquet("data.parquet"),
    "parquet index": lambda f: (
        f.rename(columns=str).set_axis(f.index[::-1].to_numpy() ** 2).to_parquet("data.parquet")
    ),
}


def read(key, **keys):
    (path,) = Path().glob("data.*")
    return read_experiment(BASE | {key: str(path)} | keys)


@pytest.fixture(scope="module")
def outcomes():
    experiment = read_experiment(BASE | {"transitions": REFERENCE / "collision/transitions.csv"})
    assert np.array_equal(experiment.model.state[experiment.data.outcomes].ravel(), LOG["state"])
    return experiment.data.outcomes


@pytest.mark.parametrize(
    "save",
    [
        *SAVERS.values(),
        lambda f: f.to_csv("data.csv", header=False, index=False),
        lambda f: np.save("data.npy", f.to_numpy(float)),
        lambda f: np.save("data.npy", f.to_records(index=False)),
        lambda f: f.fillna(-1).iloc[:, ::-1].assign(note="a, b").to_csv("data.csv", index=False),
        lambda f: f.assign(
            run=f["run"] + 1, action=f["action"].map({0: "Forward", 1: "turnaway"})
        ).to_csv("data.csv"),
        lambda f: (
            f.sort_index(key=lambda i: i % 1000, kind="stable")
            .astype("category")
            .to_parquet("data.parquet")
        ),
    ],
    ids=[*SAVERS, "no header", "npy", "records", "reordered", "names", "interleaved"],
)
def test_transitions(save, outcomes):
    save(LOG)
    assert np.array_equal(read("transitions").data.outcomes, outcomes)


@pytest.mark.parametrize(
    "frame",
    [WIDE, WIDE.add_prefix("V"), KEYED, KEYED[::-1].reset_index(drop=True)],
    ids=["bare", "named", "keyed", "reversed"],
)
@pytest.mark.parametrize("saver", SAVERS)
def test_features(saver, frame):
    SAVERS[saver](frame)
    assert np.array_equal(read("features").data.features, FEATURES / 4)


@pytest.mark.parametrize("features", [FEATURES[0], FEATURES[0, :, :1], FEATURES[0, :, :2]])
@pytest.mark.parametrize("delimiter", [",", " ", ";"])
def test_one_set_of_features_without_a_header(features, delimiter):
    np.savetxt("data.csv", features, "%d", delimiter)
    assert np.array_equal(read("features").data.features, features)


def test_a_column_of_remarks_is_not_a_feature():
    KEYED.assign(remarks="checked").to_csv("data.csv")
    assert np.array_equal(read("features").data.features, FEATURES / 4)


def changed(row, **values):
    log = LOG.astype(object)
    log.loc[row, list(values)] = list(values.values())
    return log


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (
            LOG.assign(state=LOG["state"] + 1, next_state=LOG["next_state"] + 1),
            r"row \d+ .*count states from 1",
        ),
        (LOG.assign(action=LOG["action"] + 1), "row 3 .*count actions from 1"),
        (changed(0, action=1), r"row 1 \(line 2\): the behaviour never takes action 1 in state 2"),
        (changed(1, next_state=6), "row 2 .*cannot lead from state 3 to 6"),
        (changed(4, state="two"), "row 5 .*state two is not one of the task's"),
        (changed(0, run="#DIV/0!"), "row 1 .*'#DIV/0!' is not a finite number"),
        (changed(4, state=2.5), "row 5 .*state 2.5 is not one"),
        (changed(4, state=None), "row 5 .*empty"),
        (LOG.drop(index=4), "row 5 .*not the next_state of the row before"),
        (changed(3, state=5, action=1, next_state=None), "row 4 .*cannot start in state 5"),
        (LOG.assign(reward=1), "row 1 .*reward"),
        (LOG[:-1], "row 1999 .*too short.*999 steps"),
        (LOG[:1000], "row 1000 .*too short.*1 runs"),
        (LOG.rename(columns={"next_state": "next_stat"}), "no column 'next_state'"),
        (LOG[:0], "no rows"),
    ],
)
def test_a_faulty_log_is_refused(log, message):
    log.to_csv("data.csv", index=False)
    with pytest.raises(InputError, match=rf"^data\.csv.*{message}"):
        read("transitions")


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda: np.save("data.npy", FEATURES[:, :7]), "7 states, but the task has 8"),
        (lambda: np.save("data.npy", FEATURES[:1]), "1 runs, but `runs` is 2"),
        (lambda: np.save("data.npy", FEATURES * np.nan), "not finite"),
        (lambda: np.save("data.npy", np.array([{}])), "cannot be read"),
        (lambda: KEYED.assign(state=KEYED["state"] + 1).to_csv("data.csv"), "row 8 .*from 1"),
        (lambda: KEYED.assign(x2=None).to_csv("data.csv"), "row 1 .*'x2'.*empty"),
        (lambda: KEYED[:-1].to_csv("data.csv"), "row 9 .*7 states"),
        (lambda: Path("data.parquet").write_bytes(b"PAR1"), "cannot be read"),
        (lambda: Path("data.xlsx").write_bytes(b"PK\x03\x04"), "Save it as CSV"),
    ],
)
def test_faulty_features_are_refused(save, message):
    save()
    with pytest.raises(InputError, match=message):
        read("features")


FILES = {
    "features": REFERENCE / "collision/features.npy",
    "transitions": REFERENCE / "collision/transitions.csv",
}


def test_the_rerun_takes_unseen_runs_from_the_files():
    one = BASE | FILES | {"algorithms": {"td": {"alpha": 0.01, "lambda": 0}}}
    both, first = run(one), run(one | {"runs": 1})
    assert table(first, "rerun/runs")["auc"][0] == table(both, "runs")["auc"][1]
    sources = ["rerun_trajectories", "rerun_features"]
    assert table(first, "best").loc[0, sources].tolist() == ["file", "file"]
    assert table(both, "best").loc[0, sources].tolist() == ["sampled", "reused"]
    assert not set(table(both, "rerun/runs")["auc"]) & set(table(both, "runs")["auc"])
    for results in (both, first):
        assert_same_tables(results, run(results.folder / "resolved.yaml"))
