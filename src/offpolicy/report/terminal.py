"""The winners as a run prints them. It loads no dataframe library, so that runs end quickly."""

from pathlib import Path

from offpolicy.common.formatting import aligned
from offpolicy.report.across_terminal import overall
from offpolicy.store.best import Best
from offpolicy.store.columns import CRITERIA


def winners(folder: Path) -> str:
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
    """`folders` are those of the tasks, by name."""
    tasks = {name: Best(folder) for name, folder in folders.items()}
    return f"\n{overall(tasks, top)}\n{_where(top)}"


def _where(folder: Path) -> str:
    report = f"\nOpen {folder / 'report.html'}" if (folder / "report.html").exists() else ""
    return f"\nResults are in {folder}{report}"
