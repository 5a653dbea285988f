"""The tables under statistics/."""

from pathlib import Path

import numpy as np

from offpolicy.analysis import inference, tuning
from offpolicy.analysis.samples import samples
from offpolicy.common.arrays import Array, Columns, Ints
from offpolicy.papers.collision import claims, evidence
from offpolicy.papers.collision.study import is_papers_study
from offpolicy.simulation.experience import Experience
from offpolicy.store.columns import CRITERIA
from offpolicy.store.parquet import concatenate, from_rows, write_table
from offpolicy.store.view import Row, View, rows_of


def write_statistics(view: View, experience: Experience, draft: Path) -> None:
    differences, tiers = comparisons(view)
    tables = {
        "winners": winners(view),
        "differences": differences,
        "tiers": tiers,
        "stability": stability(view),
        "samples": samples(view),
    }
    if is_papers_study(experience.experiment):
        tables["claims"] = claims.check(evidence.gather(view, experience))
    for name, table in tables.items():
        write_table(draft / "statistics" / f"{name}.parquet", table)


def winners(view: View) -> Columns:
    """A row for each row of `best`."""
    best = view.table("best")
    swept, again = (view.of_instances(name, best["instance"]) for name in ("runs", "rerun/runs"))
    rivals, rows = tuning.rivals(view), []
    for k, winner in enumerate(rows_of(best)):
        criterion = winner["criterion"]
        mean, stderr = winner[f"rerun_{criterion}_mean"], winner[f"rerun_{criterion}_stderr"]
        low, high = inference.bootstrap_interval(again[criterion][k])
        good = tuning.good_alphas(view.sensitivity(winner), criterion)
        own_rivals = rivals[winner["label"], repr(winner["bootstrap"]), criterion]
        rows.append(
            {
                "mean": mean,
                "low": low,
                "high": high,
                "bias": mean - winner[f"sweep_{criterion}_mean"],
                "bias_stderr": np.hypot(stderr, winner[f"sweep_{criterion}_stderr"]),
                "reselected": inference.reselection(swept[criterion][k], own_rivals),
                "good_alpha_low": good[0] if len(good) else np.nan,
                "good_alpha_high": good[-1] if len(good) else np.nan,
                "good_alpha_octaves": np.log2(good[-1] / good[0]) if len(good) else np.nan,
                "diverged_share": winner["rerun_diverged_runs"] / view.rerun_runs,
                "on_edge": ", ".join(tuning.edges(view, winner)),
            }
        )
    identity = {name: best[name] for name in ("instance", "label", "lambda_", "zeta", "criterion")}
    return identity | from_rows(rows, **dict.fromkeys(rows[0], float) | {"on_edge": object})


def comparisons(view: View) -> tuple[Columns, Columns]:
    """Paired differences and tiers: at each label's best λ, at its worst, and at each λ."""
    best = view.table("best")
    again = view.of_instances("rerun/runs", best["instance"])
    position = {instance: row for row, instance in enumerate(best["instance"].tolist())}
    differences: list[Columns] = []
    tiers: list[Columns] = []

    def add(
        table: list[Columns], criterion: str, at: str, lambda_: float, **columns: Array
    ) -> None:
        size = len(next(iter(columns.values())))
        same = {"criterion": criterion, "at": at, "bootstrap": lambda_}
        table.append({name: np.full(size, value) for name, value in same.items()} | columns)

    def compare(criterion: str, at: str, rows: list[Row], lambda_: float = np.nan) -> Ints:
        labels = np.array([row["label"] for row in rows], object)
        scores = again[criterion][[position[row["instance"]] for row in rows]]
        pairs = inference.compare(scores)
        tested = vars(pairs) | {"better": labels[pairs.better], "worse": labels[pairs.worse]}
        add(differences, criterion, at, lambda_, **tested)
        tier = inference.tiers(scores, pairs)
        add(tiers, criterion, at, lambda_, label=labels, tier=tier, mean=scores.mean(axis=1))
        return tier

    for criterion in CRITERIA:
        leaders = [view.best_winner(label, criterion) for label in view.labels]
        at_best = compare(criterion, "best", leaders)
        at_worst = compare(
            criterion,
            "worst",
            [view.best_winner(label, criterion, worst=True) for label in view.labels],
        )
        # The paper's order: first by what an algorithm can reach, then by what λ can cost it.
        overall = np.unique(np.column_stack([at_best, at_worst]), axis=0, return_inverse=True)[1]
        means = np.array([row[f"rerun_{criterion}_mean"] for row in leaders])
        labels = np.array(view.labels, object)
        add(tiers, criterion, "overall", np.nan, label=labels, tier=overall.ravel() + 1, mean=means)
        for lambda_ in view.bootstraps:
            compare(criterion, "lambda", view.winners(criterion, bootstrap=lambda_), lambda_)
    return concatenate(differences), concatenate(tiers)


def stability(view: View) -> Columns:
    rows = [
        {
            "label": label,
            "instances": len((summary := view.summary(label))["instance"]),
            "unstable_share": summary["unstable"].mean(),
            "diverged_share": summary["diverged_runs"].mean() / view.runs,
        }
        for label in view.labels
    ]
    return from_rows(rows, label=object, instances=int, unstable_share=float, diverged_share=float)
