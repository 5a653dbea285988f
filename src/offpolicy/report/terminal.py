"""The winners as a run prints them. It loads no dataframe library, so that runs end quickly."""

from pathlib import Path

from offpolicy.common.formatting import aligned, winner_error
from offpolicy.store.columns import CRITERIA
from offpolicy.store.view import View


def winners(folder: Path) -> str:
    view = View(folder)
    best = sorted(map(view.best_winner, view.labels), key=lambda row: row["rerun_auc_mean"])
    rows = [["label", f"mean {view.measure_name}", f"final {view.measure_name}", "parameters"]]
    for row in best:
        errors = [winner_error(row, criterion) for criterion in CRITERIA]
        rows.append([row["label"], *errors, view.setting(row)])
    report = f"\nOpen {folder / 'report.html'}" if (folder / "report.html").exists() else ""
    return (
        f"\nWinners, rerun on {view.rerun_runs} unseen runs (± one standard error):\n\n"
        f"{aligned(rows)}\n\nResults are in {folder}{report}"
    )
