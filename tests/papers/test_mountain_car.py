"""Each rule of the Mountain Car claims gives each verdict where it should."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from offpolicy.experiment.collection import read_experiments
from offpolicy.papers.mountain_car import claims
from offpolicy.papers.mountain_car.recognition import OFF_POLICY, ON_POLICY, papers_case

from support import ROOT, run

TIME = np.linspace(0, 1, 100)


def falling(to, rate=40):
    return to + (70 - to) * np.exp(-rate * TIME)


def dipping(to):
    return falling(to) - 3 * np.exp(-(((TIME - 0.15) / 0.03) ** 2))


def view_of(**curves):
    """Returns a stand-in view with one instance of each label, and 30 runs around its curve."""
    noise = np.random.default_rng(0).normal(0, 0.1, (len(curves), 30, 1))
    runs, labels = np.array(list(curves.values()))[:, None] + noise, list(curves)
    scores = pd.DataFrame({"final_mean": runs[..., -1].mean(axis=1)})
    stderr = runs.std(axis=1, ddof=1) / np.sqrt(30)
    return SimpleNamespace(
        initial_error=70,
        runs=30,
        schedule="100 steps",
        scores_of=lambda label, _: scores.iloc[[labels.index(label)]],
        run_scores=lambda ids, _: runs[ids, :, -1],
        winners=lambda label: [SimpleNamespace(id=labels.index(label), lambda_=0)],
        curves=lambda ids, rerun=False: SimpleNamespace(
            step=100 * TIME, mean=runs.mean(axis=1)[ids], stderr=stderr[ids]
        ),
    )


@pytest.mark.parametrize(
    ("case", "td", "etd", "verdicts"),
    [
        (ON_POLICY, dipping(24), falling(23), ["holds", "holds"]),
        (ON_POLICY, falling(24), falling(25), ["fails", "fails"]),
        (ON_POLICY, dipping(24), dipping(23), ["holds", "fails"]),
        (ON_POLICY, dipping(24), falling(10, rate=3), ["inconclusive"] * 2),
        (OFF_POLICY, falling(24), falling(24, rate=4), ["holds"]),
        (OFF_POLICY, falling(24), falling(60), ["holds"]),
        (OFF_POLICY, falling(24, rate=8), falling(24, rate=6), ["fails"]),
        (OFF_POLICY, falling(60), falling(60), ["inconclusive"]),
    ],
)
def test_verdicts_on_curves_of_known_shape(case, td, etd, verdicts):
    assert [claim.verdict for claim in claims.check(view_of(td=td, etd=etd), case)] == verdicts


def test_the_shipped_study_has_both_cases():
    studies = read_experiments(ROOT / "config/mountain_car.yaml").by_folder
    assert list(map(papers_case, studies.values())) == [ON_POLICY, OFF_POLICY]


def test_a_short_study_has_its_claim_in_the_report():
    grids = {"td": {"alpha": 2**-6}, "etd": {"alpha": 2**-18}}
    keys = {"task": "mountain_car", "runs": 5, "steps": 20_000, "grid": {"lambda": 0}}
    results = run(keys | {"algorithms": grids}, figures=True)
    assert results.table("statistics/claims")["verdict"].to_pylist() == ["holds"]
    assert "Rafiee" in (results.folder / "report.html").read_text()
