"""Checks the paper's study at full size, on this project's own seed."""

import copy
import re

import numpy as np
import pytest
from pages import as_shown, blocks

from offpolicy.experiment.reading import read_experiment
from offpolicy.papers.collision import claims
from offpolicy.papers.collision.evidence import gather
from offpolicy.papers.collision.recognition import BOTTOM, EMPHATIC, MIDDLE, is_papers_study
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
    return gather(View(folder), read_experiment(CONFIG))


def test_size(folder):
    summary = table(folder, "summary")
    assert summary["instance"].nunique() == 21_888
    assert (summary["label"] == "tdrc_tuned").sum() == 5472
    assert (
        not summary[["auc_mean", "auc_stderr", "final_mean", "final_stderr"]].isna().any(axis=None)
    )
    assert sum(file.stat().st_size for file in folder.rglob("*")) < 300e6
    assert (folder / "report.html").stat().st_size < 15e6


def test_the_docs_show_the_real_answer(folder):
    printed = as_shown(command("show", folder).stdout)
    (in_guide,), (in_readme,) = blocks("guide/reproduce.md", "text"), blocks("../README.md", "text")
    assert in_guide in printed
    assert in_readme in printed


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


def test_no_verdict_contradicts_the_docs(folder):
    """The docs' table is from other runs, and many more."""
    page = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8").replace("**", "")
    for row in table(folder, "statistics/claims").itertuples():
        (documented,) = re.findall(rf"\| {re.escape(row.claim)} \| (\w+) \|", page)
        assert {documented, row.verdict} != {"holds", "fails"}
        assert row.holds == (row.verdict == "holds")


def scale(scores, factor, *labels):
    scores.update({label: scores[label] * factor for label in labels})


def level(scores, mean):
    """Gives every label the same runs, which are close to a mean."""
    scores.update(dict.fromkeys(scores, mean * STEADY))


def peak(width):
    return np.where(np.arange(19) < width, 0.1, 0.5)[:, None] * STEADY


STEADY = np.linspace(0.99, 1.01, 50)
# For each claim, a change to the data that makes it true at 1, and false at 2.
CHANGES = {
    "starts at": lambda e, k: setattr(e, "initial", 0.7 * k),
    "best possible": lambda e, k: setattr(e, "best_possible", 0.05 * k * STEADY),
    "Top tier": lambda e, k: scale(e.at_0, k**2, "etd"),
    "Middle tier": lambda e, k: (level(e.best, 0.1), scale(e.best, k, "htd")),
    "Bottom tier": lambda e, k: scale(e.best, 1 / k, "abtd"),
    "Eight algorithms": lambda e, k: (level(e.best, 0.1), scale(e.best, k, "gtd")),
    "other three": lambda e, k: (level(e.best, 0.16), scale(e.best, 1 / k, "vtrace")),
    "methods reach about 0.15": lambda e, k: level(e.at_0, 0.15 * k),
    "gives both": lambda e, k: level(e.at_0, 0.1 * k),
    "about 0.32": lambda e, k: (level(e.at_0, 0.32), scale(e.at_0, k, "td")),
    "Every algorithm": lambda e, k: (level(e.at_1, 0.05), scale(e.at_1, k**4, "tdrc")),
    "TD(1)": lambda e, k: setattr(e, "td_1", peak(5 - k)),
    "ABTD is": lambda e, k: setattr(e, "abtd_upper", e.abtd_upper * np.linspace(1, k, 8)[:, None]),
    "β rises": lambda e, k: scale(e.by_beta, k, 0.6),
    "Tuning β": lambda e, k: scale(e.at_0, 1 / k, "etd_beta"),
    "GTD is no": lambda e, k: setattr(e, "gtd_against_gtd2", (peak(6 - k), peak(5))),
    "Proximal GTD2 beats": lambda e, k: scale(e.at_0, k**2, "proximal_gtd2"),
    "dip": lambda e, k: setattr(e, "rebounds", e.rebounds.assign(rise=2 - k, noise=0)),
    "wider range": lambda e, k: setattr(e, "by_alpha_at_0", {"tdrc": peak(4), "htd": peak(3 + k)}),
    "robust": lambda e, k: (level(e.by_reg, 0.3), scale(e.by_reg, k, 0.1)),
    "Rerunning": lambda e, k: setattr(e, "gtd_0_final", (STEADY, k * STEADY)),
}


@pytest.mark.parametrize("claim", claims.CLAIMS)
@pytest.mark.parametrize(("factor", "verdict"), [(1, "holds"), (2, "fails")])
def test_a_verdict_follows_the_data(evidence, claim, factor, verdict):
    (change,) = [change for words, change in CHANGES.items() if words in claim]
    changed = copy.deepcopy(evidence)
    change(changed, factor)
    with np.errstate(all="ignore"):
        assert claims.CLAIMS[claim](changed).verdict == verdict


def test_three_blow_ups_leave_a_level_unshown(evidence):
    changed = copy.deepcopy(evidence)
    level(changed.best, 0.1)
    changed.best["td"] = np.append([1e6] * 3, changed.best["td"][3:])
    assert claims.CLAIMS["Eight algorithms reach about 0.1"](changed).verdict == "inconclusive"


def test_other_studies_have_no_claims():
    assert is_papers_study(read_experiment(CONFIG, overrides=["seed=7"]))
    assert is_papers_study(read_experiment(ROOT / "config/reproduction.yaml"))
    for override in ("steps=100", "task=rooms", "grid.lambda=[0, 1]"):
        assert not is_papers_study(read_experiment(CONFIG, overrides=[override]))
