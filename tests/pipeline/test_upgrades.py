"""An upgrade keeps the shards that still hold, and whatever is redone comes with its reason."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import offpolicy
from offpolicy.cli.main import main
from offpolicy.common import digests
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.collection import read_experiments
from offpolicy.pipeline import corrections, origin, step_folder
from offpolicy.pipeline.suite import Suite
from offpolicy.simulation import scores
from offpolicy.simulation.mdp_source import MdpSource
from offpolicy.tasks.gymnasium.player import Player

from support import ROOT, SMALL, assert_same_tables, fresh_tables, run, stamps, table, write

RELEASE_0_2 = ROOT / "tests/stored/release-0.2"
RULE = """
def rule(s, t, alpha):
    s.w += {} * t.rho * (t.r + (t.gamma_next * t.x_next - t.x) @ s.w) * t.x
"""
MINE = {"mine": {"algorithm": "mine.py:rule"}}
POLE = {"gymnasium": "CartPole-v1", "gamma": 0.5, "behaviour": "uniform", "target": 0}
POLE |= {"features": "pole.py:features", "evaluation": {"states": 3, "rollouts": 2}}

pytestmark = pytest.mark.filterwarnings("ignore:median runs uncompiled")


@pytest.fixture
def upgrade(monkeypatch):
    """Returns a function that makes all of our code count as changed."""

    def change_our_code():
        logic_of = digests._logic_of
        monkeypatch.setattr(digests, "_logic_of", lambda source: f"{logic_of(source)}, upgraded")
        digests.logic_digest.cache_clear()

    yield change_our_code
    digests.logic_digest.cache_clear()


def files(folder="out"):
    """Returns each shard's inode and time by its label, which a new name leaves as they are."""
    found = stamps(folder, "**/shards/*.parquet").items()
    return {(name.partition("-")[0], stamp) for name, stamp in found}


def redone(experiment, folder="out"):
    """Runs the experiment, and returns the labels that have new shards."""
    before = files(folder)
    run(experiment, folder)
    return {label for label, _ in files(folder) - before}


def notices(experiment, folder="out"):
    return " ".join(Suite(read_experiments(experiment), Path(folder)).notices())


def test_shards_that_agree_are_kept_and_plan_says_so_without_writing(upgrade, capsys):
    run(write("study.yaml", SMALL), "out")
    names, everything = set(stamps("out")), stamps("out", "**/*")
    upgrade()
    main(["plan", "study.yaml", "--out", "out"])
    printed = capsys.readouterr().out
    assert "18, of which 18 are done" in printed
    assert "Keeping the stored results of td and gtd, because a sample" in printed
    assert stamps("out", "**/*") == everything
    assert redone(SMALL) == set()
    assert (
        "the statistics and the task's tables, because offpolicy has changed."
        in capsys.readouterr().err
    )
    assert names.isdisjoint(stamps("out"))
    assert_same_tables("out", fresh_tables(SMALL))
    assert notices(SMALL) == ""


@pytest.mark.parametrize("column", ["auc", "curve_stderr"])
@pytest.mark.usefixtures("no_statistics")
def test_a_label_whose_sample_differs_is_redone(column, upgrade, monkeypatch, capsys):
    simulate = scores.simulate

    def faulty(source, label, rows, runs):
        columns, about = simulate(source, label, rows, runs)
        if label.name == "gtd":
            columns[column] = columns[column] * (1 + 1e-7)
        return columns, about

    with monkeypatch.context() as older:
        older.setattr(scores, "simulate", faulty)
        run(SMALL, "out")
    upgrade()
    assert redone(SMALL) == {"gtd"}
    assert "sweep of gtd, because offpolicy has changed, and a sample" in capsys.readouterr().err
    assert_same_tables("out", fresh_tables(SMALL))


@pytest.mark.usefixtures("no_statistics")
def test_a_declared_correction_voids_shards_that_agree(upgrade):
    run(SMALL, "out")
    upgrade()
    fix = corrections.Correction("release 9 corrected TD", lambda _, label: label.name == "td")
    corrections.CORRECTIONS.append(fix)
    try:
        assert "Redoing the sweep of td, because release 9 corrected TD." in notices(SMALL)
        assert redone(SMALL) == {"td"}
        upgrade()
        assert redone(SMALL) == set(), "a correction voids only what was made before it"
    finally:
        corrections.CORRECTIONS.remove(fix)


@pytest.mark.usefixtures("no_statistics")
def test_an_edit_that_no_sample_could_see_is_not_hidden_by_an_upgrade(upgrade):
    features = np.random.default_rng(0).random((6, 8, 4))
    np.save("features.npy", features)
    Path("mine.py").write_text(RULE.format("alpha"))
    study = SMALL | {"features": "features.npy", "algorithms": {"td": None} | MINE}
    run(study, "out")
    upgrade()
    assert redone(study) == set()
    upgrade()
    Path("mine.py").write_text(RULE.format("min(alpha, 5)"))  # The same, at each α of the grid.
    assert redone(study) == {"mine"}
    upgrade()
    features[5, 0, 0] += 1e-13
    np.save("features.npy", features)
    assert "Redoing the rerun of td and mine, because the task or its data" in notices(study)
    assert_same_tables(run(study, "out"), fresh_tables(study))


@pytest.mark.parametrize("keeps_digests", [True, False])
@pytest.mark.usefixtures("no_statistics")
def test_a_file_that_a_rule_reads_is_part_of_it_across_an_upgrade(
    keeps_digests, upgrade, monkeypatch
):
    if keeps_digests:
        monkeypatch.setattr(origin, "_inspecting", lambda: "as it was")
    reading = "MOST = float(Path('most.txt').read_text())"
    rule = RULE.format("min(alpha, MOST)")
    Path("mine.py").write_text(f"from pathlib import Path\n{reading}{rule}")
    study = SMALL | {"algorithms": MINE}
    for most in ("5", "6"):
        Path("most.txt").write_text(most)
        assert redone(study) == {"mine"}
        upgrade()


@pytest.mark.usefixtures("no_statistics")
def test_an_upgrade_of_the_readers_alone_is_an_upgrade(monkeypatch):
    run(SMALL, "out")
    monkeypatch.setattr(origin, "source_digest", lambda _: "other readers")
    monkeypatch.setattr(MdpSource, "key", lambda *_: "another digest of the same task")
    assert redone(SMALL) == set()


@pytest.mark.parametrize(("harm", "word"), [(Path.unlink, "missing"), (Path.touch, "damaged")])
@pytest.mark.usefixtures("no_statistics")
def test_a_lost_shard_is_named_and_the_others_are_kept(harm, word, upgrade):
    for alphas in ([0.01], [0.01, 0.1]):  # That gives each label two shards.
        study = SMALL | {"grid": {"alpha": alphas, "lambda": 0}, "algorithms": "td"}
        run(study, "out")
    lost, other = Path("out/shards").iterdir()
    inode = other.stat().st_ino
    lost.write_bytes(b"")
    harm(lost)
    upgrade()
    assert f"{lost.name} is {word}, and will be rebuilt." in notices(study)
    assert_same_tables(run(study, "out"), fresh_tables(study))
    assert inode in {file.stat().st_ino for file in Path("out/shards").iterdir()}


@pytest.mark.usefixtures("no_statistics")
def test_a_grid_may_change_with_the_upgrade(upgrade):
    run(SMALL, "out")
    upgrade()
    study = SMALL | {"grid": {"alpha": [2**-7, 2**-5], "lambda": [0, 0.9]}}
    survey = Suite(read_experiments(study), Path("out")).studies[0].survey
    assert sum(len(shard.rows) for shard in survey.sweep if not shard.missing) == 6
    assert_same_tables(run(study, "out"), fresh_tables(study))


def test_a_run_that_dies_while_it_takes_the_shards_over_loses_none(upgrade, monkeypatch):
    run(SMALL, "out")
    before = files()
    upgrade()
    with monkeypatch.context() as dying, pytest.raises(ZeroDivisionError):
        dying.setattr(step_folder, "write_files", lambda *_: 1 / 0)
        run(SMALL, "out")
    assert_same_tables(run(SMALL, "out"), fresh_tables(SMALL))
    assert files() == before


@pytest.mark.usefixtures("no_statistics")
def test_a_roll_out_is_kept_if_it_plays_the_same(upgrade, monkeypatch):
    Path("pole.py").write_text("def features(observation):\n    return [1, observation[2]]")
    study = SMALL | {"task": POLE, "steps": 60, "algorithms": "td"}
    run(study, "out")
    rolled_out = stamps("out", "resolved/*.npy")
    upgrade()
    assert redone(study) == set()
    assert stamps("out", "resolved/*.npy") == rolled_out
    upgrade()
    monkeypatch.setattr(Player, "sampled_returns", lambda *_: [1.0, 2.0])
    assert "a sample of the roll-out now comes out otherwise" in notices(study)
    assert redone(study) == {"td"}


@pytest.mark.filterwarnings("ignore:.*held-out steps", "ignore:.*no run is left")
@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.usefixtures("no_statistics")
def test_a_log_that_was_stored_as_features_is_compared_step_by_step(changes, upgrade):
    """Release 0.2 kept a coded log's features, where today's keeps its states."""
    states = np.random.default_rng(0).random((401, 1))
    steps = {"reward": states[:-1, 0], "gamma": np.full(400, 0.5)}
    coding = {"tilings": 2, "tiles": 2, "low": [0], "high": [1]}
    np.savez("log.npz", x=states[:-1], x_next=states[1:], **steps)
    study = {"runs": 1, "measures": "pbe", "algorithms": {"td": {"alpha": 0.1, "lambda": 0}}}
    coded = study | {"task": {"stream": "log.npz", "features": coding}}
    code = read_experiments(coded).by_folder["."].data.coding
    if changes:
        steps["reward"] = steps["reward"] + 1e-13
    np.savez("features.npz", active=code(states[:-1]), active_next=code(states[1:]), **steps)
    run(study | {"task": {"stream": "features.npz", "features": code.size}}, "out")
    upgrade()
    assert redone(coded) == ({"td"} if changes else set())


def test_release_0_2_s_shards_are_kept_but_for_users_compiled_rules():
    for name in ("log", "own"):
        shutil.copytree(RELEASE_0_2 / name, name)
    assert redone("log/resolved.yaml", "log") == set()
    said = notices("own/resolved.yaml", "own")
    assert "sweep of traced, because release 0.3 corrected how users' rules are compiled" in said
    # Only the same last bits show that release 0.2 ran it uncompiled too, and BLAS decides those.
    same_bits = (
        table(run("own/resolved.yaml"), "curves").iloc[:80].equals(table("own", "curves").iloc[:80])
    )
    assert redone("own/resolved.yaml", "own") == ({"traced"} if same_bits else {"traced", "median"})


def test_release_0_2_s_roll_outs_are_void():
    shutil.copytree(RELEASE_0_2 / "gymnasium", "out")
    Path("pole.py").write_text("def features(observation):\n    return [1, observation[2]]")
    study = runpy.run_path(RELEASE_0_2 / "write.py")["SMALL"] | {"task": POLE, "algorithms": "td"}
    assert "Redoing the roll-out, because release 0.3 corrected Gymnasium roll-outs." in notices(
        study
    )


def test_an_edited_record_vouches_for_no_shard_of_release_0_2():
    record = Path(shutil.copytree(RELEASE_0_2 / "log", "out"), "resolved.yaml")
    record.write_text(record.read_text().replace("seed: 0", "seed: 1"))
    assert "because resolved.yaml or its receipt is missing or was changed" in notices(record)


@pytest.mark.parametrize(
    ("change", "sentence"),
    [
        ({"seed": 1}, "sweep of td and gtd, because `seed` has changed from 0 to 1."),
        ({"task": "boyan"}, "sweep of td and gtd, because the task or its data has changed."),
        ({"rerun_runs": 4}, "rerun of td and gtd, because `rerun_runs` has changed from 3 to 4."),
        ({"algorithms": {"gtd": {"eta": 1}}}, "rerun of gtd, because the grid has changed."),
        ({"algorithms": {"td": {"algorithm": "etd"}}}, "of td, because `algorithm` has changed."),
        ({"algorithms": {"b": {"algorithm": "td"}}}, "its rule was stored under 'td'."),
        (
            {"criterion": "final"},
            "the statistics and the task's tables, because the experiment has changed.",
        ),
    ],
)
def test_an_edit_is_named(change, sentence):
    run(SMALL, "out")
    assert sentence in notices(SMALL | change)


def test_an_edited_rule_and_a_lost_table_are_named():
    Path("mine.py").write_text(RULE.format("alpha"))
    study = SMALL | {"algorithms": {"td": None} | MINE}
    run(study, "out")
    Path("out/curves.parquet").unlink()
    assert "because curves.parquet is missing or was changed." in notices(study)
    Path("mine.py").write_text(RULE.format("2 * alpha"))
    assert notices(study).startswith("Redoing the sweep of mine, because the rule has changed.")


@pytest.mark.parametrize("place", ["outdated", ".offpolicy/outdated"])
def test_old_tables_stay_until_they_are_replaced_and_never_pass_for_current(
    place, monkeypatch, capsys
):
    if place != "outdated":
        Path("out/outdated").mkdir(parents=True)
        Path("out/outdated/mine.txt").write_text("The name is taken.")
    old = table(run(SMALL, "out"), "best")
    for seed in (1, 2):
        with monkeypatch.context() as failing, pytest.raises(ZeroDivisionError):
            failing.setattr(scores, "simulate", lambda *_: 1 / 0)
            run(SMALL | {"seed": seed}, "out")
    assert not list(Path("out").glob("*.parquet"))
    assert main(["show", "out"]) == 2
    assert f"which are out of date, are in out/{place}" in capsys.readouterr().err
    with pytest.warns(InputWarning, match="out of date"):
        results = offpolicy.load(f"out/{place}")
    pd.testing.assert_frame_equal(results.table("best").to_pandas(), old)
    assert "seed: 0" in Path("out", place, "resolved.yaml").read_text()
    run(SMALL | {"seed": 2}, "out")
    assert not Path("out", place).exists()
    assert Path("out/outdated/mine.txt").exists() == (place != "outdated")


def test_the_old_results_of_many_tasks_open_whole(monkeypatch, capsys):
    common = {key: value for key, value in SMALL.items() if key != "task"}
    old = table(run(common | {"tasks": {"boyan": None, "baird": None}}, "out")["boyan"], "best")
    edited = common | {"tasks": {"boyan": {"seed": 1}, "baird": None}}
    with monkeypatch.context() as failing, pytest.raises(ZeroDivisionError):
        failing.setattr(scores, "simulate", lambda *_: 1 / 0)
        run(edited, "out")
    assert main(["show", "out"]) == 2
    assert "offpolicy: out: holds no finished results." in capsys.readouterr().err
    with pytest.warns(InputWarning, match="out of date"):
        pd.testing.assert_frame_equal(table(offpolicy.load("out/outdated")["boyan"], "best"), old)
    run(edited, "out")
    assert not list(Path("out").rglob("outdated"))
