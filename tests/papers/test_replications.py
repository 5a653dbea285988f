"""Checks the shipped replications against the published numbers in docs/replications.md."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from offpolicy.experiment.collection import read_experiments

from support import ROOT, run, table

FOLDER = ROOT / "config/replications"


def part_of(name, task, labels=None, **changes):
    """Runs one task of a shipped config, with some of its labels."""
    shutil.copytree(FOLDER, ".", dirs_exist_ok=True)
    study = yaml.safe_load(Path(f"{name}.yaml").read_text())
    study |= study.pop("tasks")[task]
    if isinstance(study["algorithms"], list):
        study["algorithms"] = dict.fromkeys(study["algorithms"])
    study["algorithms"] = {label: study["algorithms"][label] for label in labels or ()}
    return run(study | changes)


def assert_agrees(mean, stderr, published, published_stderr):
    """Checks agreement within three standard errors, and the rounding to three decimals."""
    assert abs(mean - published) < 3 * np.hypot(stderr, published_stderr) + 0.0005


@pytest.mark.parametrize("config", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_is_an_experiment(config):
    assert len(read_experiments(config).by_folder) > 1


@pytest.mark.usefixtures("no_statistics")
def test_ghiassian_et_al_s_tabular_walk():
    published = {"GTD2": 0.079, "TDC": 0.063, "Vtrace": 0.060, "TD": 0.046, "TDRC": 0.049}
    results = part_of("ghiassian_2020", "tabular", [f"Adagrad {name}" for name in published])
    best = table(results, "best").query("criterion == 'auc'").set_index("label")
    for name, value in published.items():
        mean, stderr = best.loc[f"Adagrad {name}", ["rerun_pbe_auc_mean", "rerun_pbe_auc_stderr"]]
        assert_agrees(mean, stderr, value, stderr)  # They have as many runs.


@pytest.mark.usefixtures("no_statistics")
def test_their_other_four_rules_are_ours():
    ours = {"td": "td", "tdc": "gtd", "htd": "htd", "tdrc": "tdrc"}
    algorithms = {"theirs": {"algorithm": "ghiassian_2020.py:constant", "method": list(ours)}}
    algorithms |= dict.fromkeys(ours.values())
    grid = {"alpha": 2**-5, "lambda": 0, "eta": 2}
    results = part_of("ghiassian_2020", "dependent", runs=2, grid=grid, algorithms=algorithms)
    summary = table(results, "summary")
    for method, label in ours.items():
        theirs, built_in = summary["method"] == method, summary["label"] == label
        errors = summary["pbe_auc_mean"]
        assert errors[theirs].item() == pytest.approx(errors[built_in].item(), rel=1e-9)


@pytest.mark.usefixtures("no_statistics")
def test_sutton_and_barto_s_walk():
    grid = {"alpha": [0.3, 0.4, 0.8], "lambda": [0, 0.8]}
    results = part_of("sutton_barto", "walk", ["td", "true_online_td"], grid=grid)
    summary = table(results, "summary").set_index(["label", "lambda_", "alpha"])
    published = {("td", 0, 0.8): 0.345, ("td", 0.8, 0.3): 0.262}
    for setting, value in (published | {("true_online_td", 0.8, 0.4): 0.254}).items():
        mean, stderr = summary.loc[setting, ["uniform_ve_auc_mean", "uniform_ve_auc_stderr"]]
        assert_agrees(mean, stderr, value, stderr / np.sqrt(20))  # Theirs are of 20,000 runs.


def test_sutton_and_barto_s_baird():
    summary = table(part_of("sutton_barto", "baird", ["td", "TDC"]), "summary").set_index("label")
    assert_agrees(*summary.loc["td", ["final_mean", "final_stderr"]], 566, 14)
    assert_agrees(*summary.loc["TDC", ["final_mean", "final_stderr"]], 1.941, 0.003)


@pytest.mark.parametrize(("dashed", "shortest"), [(0, 6), (0.02, 3), (0.04, 2)])
def test_the_shortest_emphasis_that_is_stable_on_baird(dashed, shortest):
    """By the eigenvalues of XXᵀF(I − γP), with F = diag Σ (γPᵀ)ᵏμ over k ≤ n."""
    lengths = {"shorter": shortest - 1, "shortest": shortest}
    results = run(
        {
            "task": {"name": "baird", "dashed": dashed},
            "runs": 1,
            "steps": 10,
            "grid": {"alpha": 0.001},
            "algorithms": {k: {"algorithm": "truncated_etd", "n": n} for k, n in lengths.items()},
        }
    )
    assert set(table(results, "exact").query("stable")["label"]) == {"shortest"}


def verdicts(results):
    return table(results, "statistics/claims").set_index("claim")["verdict"].to_dict()


@pytest.mark.parametrize(
    ("task", "published"),
    [
        ("on_policy", {"differential_td": 0.035, "average_cost_td": 0.047}),
        ("off_policy", {"differential_td": 0.081}),
    ],
)
def test_wan_et_al_s_two_loops(task, published):
    results = part_of("wan_2021", task, published, runs=60)
    assert list(verdicts(results).values()) == ["holds"] * 2
    best = table(results, "best").query("criterion == 'auc'").set_index("label")
    for label, value in published.items():
        mean, stderr = best.loc[label, ["rerun_auc_mean", "rerun_auc_stderr"]]
        assert_agrees(mean, stderr, value, stderr * np.sqrt(2))  # They have half as many runs.


def test_wan_et_al_s_claims_fail_if_nothing_is_learned():
    grid = {"alpha": 1e-5, "eta": 1, "lambda": 0}
    results = part_of("wan_2021", "on_policy", ["differential_td"], runs=12, grid=grid)
    assert list(verdicts(results).values()) == ["fails"] * 2


@pytest.mark.parametrize(("alpha", "verdict"), [(2**-5, "holds"), (2**-30, "fails")])
def test_touati_et_al_s_claims(alpha, verdict):
    labels = ["q_tree_backup", "retrace", "gtb", "gretrace"]
    grid = {"alpha": alpha, "eta": 0.25, "lambda": 1}
    results = part_of("touati_2018", "paper", labels, runs=12, grid=grid)
    assert list(verdicts(results).values()) == [verdict] * 4
