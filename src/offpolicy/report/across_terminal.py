"""A comparison across tasks as the terminal shows it. It loads no dataframe library."""

from pathlib import Path

from offpolicy.analysis.suite.relative import counts, format_ratio, relative_errors, standings
from offpolicy.common.formatting import aligned, counted, listed
from offpolicy.store.best import Best
from offpolicy.store.parquet import read_columns

VERDICTS = {
    "better": "clearly better",
    "ahead": "ahead",
    "tie": "a tie",
    "behind": "behind",
    "worse": "clearly worse",
    "open": "cannot tell",
}


def overall(tasks: dict[str, Best], top: Path) -> str:
    """`top` has the tables across these tasks, unless the run stopped before them."""
    kept = {study: task for study, task in tasks.items() if counts(task)}
    ranked = standings(list(kept.values()))
    if not kept:
        return "Nothing learned on any task, so nothing is ranked."
    if not ranked:
        return "No label is on all tasks, so none is ranked."
    first = next(iter(ranked))
    verdicts = _verdicts_against(first, top)
    relative = {study: relative_errors(task) for study, task in kept.items()}
    rows = [["label", "overall", f"against {first}" * bool(verdicts), "worst task"]]
    for label, (failures, error) in ranked.items():
        worst = max(kept, key=lambda study: relative[study][label])
        at_worst = format_ratio(ratio := relative[worst][label]) + f" on {worst}" * (ratio > 1)
        if failures:
            failed = [study for study, task in kept.items() if not task.best_winner(label).learned]
            where = counted(failures, "task") if failures > 2 else listed(failed)
            at_worst = f"worse than not learning on {where}"
        rows.append([label, format_ratio(error), verdicts.get(label, ""), at_worst])
    labels = dict.fromkeys(label for task in kept.values() for label in task.labels)
    notes = {
        "Not on all tasks": [label for label in labels if label not in ranked],
        "Left out, as nothing learned there": [study for study in tasks if study not in kept],
        "Optimistic, as there is no rerun": [s for s, task in kept.items() if not task.has_rerun],
    }
    heading = (
        f"Error over each task's lowest, in the geometric mean of {counted(len(kept), 'task')}:"
    )
    remarks = [f"{note}: {listed(names)}." for note, names in notes.items() if names]
    return "\n\n".join([heading, aligned(rows), *remarks])


def _verdicts_against(label: str, top: Path) -> dict[str, str]:
    if not (path := top / "statistics/pairs.parquet").is_file():
        return {}
    rows = zip(*read_columns(path, ["label", "other", "verdict"]).values(), strict=True)
    return {one: VERDICTS[verdict] for one, other, verdict in rows if other == label}
