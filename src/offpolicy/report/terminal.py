"""Words what a run prints at its end. It loads no dataframe library, so that runs end quickly."""

from pathlib import Path

from offpolicy.analysis.suite.relative import format_ratio, is_counted, relative_errors, standings
from offpolicy.common.formatting import aligned, counted, listed
from offpolicy.report.verdict_words import VERDICTS
from offpolicy.store.best import Best
from offpolicy.store.columns import CRITERIA
from offpolicy.store.parquet import read_columns


def winners(folder: Path) -> str:
    """Returns the table of one study's winners, and where its results are."""
    best = Best(folder)
    ranked = sorted(best.best_winners(), key=lambda winner: winner.error)
    runs = best.scored_on + (" (± one standard error)" if best.rerun_runs > 1 else "")
    groups = {
        f"Winners, {runs}": [winner for winner in ranked if winner.learned],
        f"Worse than not learning even at their best, {runs}": [w for w in ranked if not w.learned],
    }
    header = ["label", f"mean {best.measure_name}", f"final {best.measure_name}", "parameters"]
    text = ""
    for heading, group in groups.items():
        if rows := [[w.label, *map(w.rerun.shown, CRITERIA), w.setting] for w in group]:
            text += f"\n{heading}:\n\n{aligned([header, *rows])}\n"
    return text + _where(folder)


def winners_across(top: Path, folders: dict[str, Path]) -> str:
    """Returns the ranking across tasks, and where the results are. `folders` is by task."""
    tasks = {name: Best(folder) for name, folder in folders.items()}
    return f"\n{overall(tasks, top)}\n{_where(top)}"


def _where(folder: Path) -> str:
    report = f"\nOpen {folder / 'report.html'}" if (folder / "report.html").exists() else ""
    return f"\nResults are in {folder}{report}"


def overall(tasks: dict[str, Best], top: Path) -> str:
    """Returns the ranking across tasks as text, with verdicts if `top` has their table yet."""
    kept = {study: task for study, task in tasks.items() if is_counted(task)}
    ranked = standings(list(kept.values()))
    if not kept:
        return "Nothing learned on any task, so nothing is ranked."
    if not ranked:
        return "No label is on all tasks, so none is ranked."
    first = next(iter(ranked))
    verdicts = _verdicts_against(first, top)
    relative = {study: relative_errors(task) for study, task in kept.items()}
    rows = [["label", "overall", f"against {first}" if verdicts else "", "worst task"]]
    for label, (failures, error) in ranked.items():
        worst = max(kept, key=lambda study: relative[study][label])
        at_worst = format_ratio(relative[worst][label])
        if relative[worst][label] > 1:
            at_worst += f" on {worst}"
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
    """Returns how each other label stands to this one, in words."""
    if not (path := top / "statistics/pairs.parquet").is_file():
        return {}
    rows = zip(*read_columns(path, ["label", "other", "verdict"]).values(), strict=True)
    return {one: VERDICTS[verdict].cell for one, other, verdict in rows if other == label}
