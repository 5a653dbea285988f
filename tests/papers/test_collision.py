"""The paper's study at full size, on this project's own seed."""

import copy

import numpy as np
import pytest

from offpolicy.experiment.reading import read_experiment
from offpolicy.papers.collision import claims
from offpolicy.papers.collision.evidence import gather
from offpolicy.papers.collision.study import BOTTOM, EMPHATIC, MIDDLE, is_papers_study
from offpolicy.simulation.experience import Experience
from offpolicy.store.view import View

from support import LABELS, LOWEST, ROOT, command, table

CONFIG = ROOT / "config/config.yaml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    command("run", CONFIG, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def evidence(folder):
    return gather(View(folder), Experience(read_experiment(CONFIG)))


def test_size(folder):
    summary = table(folder, "summary")
    assert summary["instance"].nunique() == 21_888
    assert (summary["label"] == "tdrc_tuned").sum() == 5472
    assert (
        not summary[["auc_mean", "auc_stderr", "final_mean", "final_stderr"]].isna().any(axis=None)
    )
    assert sum(file.stat().st_size for file in folder.rglob("*")) < 300e6
    assert (folder / "report.html").stat().st_size < 15e6


def test_errors_match_the_authors_within_sampling_error(folder):
    best = table(folder, "best").query("criterion == 'auc'").set_index(["lambda_", "label"])
    for lambda_, errors in LOWEST.items():
        ours = best.loc[lambda_].loc[LABELS]
        for runs in ("sweep", "rerun"):
            # Their means have a standard error like ours, so the difference has √2 times that.
            z = (ours[f"{runs}_auc_mean"] - errors) / (np.sqrt(2) * ours[f"{runs}_auc_stderr"])
            assert z.abs().max() < 3


def test_the_three_tiers_appear(folder):
    tiers = table(folder, "statistics/tiers").query("criterion == 'auc' and at == 'overall'")
    tier = tiers.set_index("label")["tier"]
    top, middle, bottom = (tier[list(x)] for x in (EMPHATIC, MIDDLE, BOTTOM))
    assert top.max() < middle.min() <= middle.max() < bottom.min()


def test_every_figure_of_the_paper_is_drawn(folder):
    names = (
        "task values learned_values sample_curves sensitivity emphatic_beta gradient_pairs "
        "gradient_eta tdrc curves_by_lambda bootstrapping full_bootstrapping rerun"
    )
    for name in names.split():
        assert (folder / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert "bounce" in set(table(folder, "statistics/samples")["role"])


def test_the_docs_show_this_run_s_verdicts(folder):
    page = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")
    for row in table(folder, "statistics/claims").itertuples():
        assert f"| {row.claim} | {'holds' if row.holds else '**does not hold**'} |" in page


def scale(scores, factor, *labels):
    scores.update({label: scores[label] * factor for label in labels})


# For each claim, a change to the data that must overturn its verdict.
CHANGES = {
    "starts at": lambda e: setattr(e, "initial", 0.4),
    "best possible": lambda e: setattr(e, "best_possible", e.best_possible * 0.75),
    "Top tier": lambda e: scale(e.at_0, 3, "etd"),
    "Middle tier": lambda e: scale(e.best, 1.5, "htd"),
    "Bottom tier": lambda e: scale(e.best, 0.5, "abtd"),
    "Eight algorithms": lambda e: scale(e.best, 1.5, "gtd"),
    "other three": lambda e: scale(e.best, 1.5, "vtrace"),
    "about 0.15": lambda e: scale(e.at_0, 1.3, "etd", "etd_beta"),
    "about 0.32": lambda e: scale(e.at_0, 0.5, "td"),
    "Every algorithm": lambda e: scale(e.at_1, 4, "tdrc"),
    "TD(1)": lambda e: setattr(e, "td_1", e.td_1 * 2),
    "ABTD is": lambda e: np.multiply.at(e.abtd_upper, (1, 0), 1.001),
    "β rises": lambda e: scale(e.by_beta, 2, 0.6),
    "Tuning β": lambda e: scale(e.at_0, 0.7, "etd_beta"),
    "GTD is no worse": lambda e: np.multiply.at(e.gtd_against_gtd2[0], 0, 2),
    "Proximal GTD2 beats": lambda e: scale(e.at_0, 2, "proximal_gtd2"),
    "dip": lambda e: e.rebound[0].fill(0.2),
    "wider range": lambda e: e.good_alphas_at_0.update(htd=9),
    "robust": lambda e: scale(e.by_reg, 1.5, 0.1),
    "Rerunning": lambda e: np.multiply.at(e.gtd_0_final[1], slice(None), 2),
}


@pytest.mark.parametrize("claim", claims.CLAIMS)
def test_a_verdict_flips_when_the_data_do(evidence, claim):
    (change,) = [change for words, change in CHANGES.items() if words in claim]
    changed = copy.deepcopy(evidence)
    change(changed)
    assert claims.CLAIMS[claim](changed).holds != claims.CLAIMS[claim](evidence).holds


def test_other_studies_have_no_claims():
    assert is_papers_study(read_experiment(CONFIG, overrides=["seed=7"]))
    for override in ("steps=100", "task=rooms", "grid.lambda=[0, 1]"):
        assert not is_papers_study(read_experiment(CONFIG, overrides=[override]))
