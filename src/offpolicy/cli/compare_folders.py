"""Compares result folders side by side, for `offpolicy compare`."""

import shutil
import tempfile
from contextlib import nullcontext
from pathlib import Path

from offpolicy.analysis.suite.comparing import named_views, write_comparison
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import aligned
from offpolicy.common.machine import available_cores
from offpolicy.common.trust import running_no_stored_code
from offpolicy.figures.saving import save_figures
from offpolicy.figures.styled_view import StyledComparison
from offpolicy.papers.registry import all_suite_figures, figures_of
from offpolicy.report.across_answer import across_answer
from offpolicy.report.across_page import write_overview
from offpolicy.report.terminal import as_text
from offpolicy.simulation.verification import as_it_ran
from offpolicy.store.across_tables import ComparedTask, task_folders
from offpolicy.store.learning_outcomes import DIVERGED


def compare(folders: list[Path], out: Path, trust: bool) -> None:
    """Writes and prints the comparison. Without `trust`, no code of the folders runs."""
    with nullcontext() if trust else running_no_stored_code():
        _compare(folders, out)


def _compare(folders: list[Path], out: Path) -> None:
    """Writes the report in `out`, or in a folder inside it if `out` has other results."""
    views = named_views([each for folder in folders for each in task_folders(folder) or [folder]])
    home = out
    while not _is_free(home):
        home /= "comparison"
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home, prefix=".draft-") as temporary:
        draft = Path(temporary)
        write_comparison(
            views, lambda view, x: as_it_ran(view.folder, x), home, draft, available_cores()
        )
        compared = StyledComparison(draft, home)
        linked = [study for study, view in views.items() if (view.folder / "report.html").exists()]
        save_figures(compared, figures_of(compared.outline), draft, available_cores())
        write_overview("Comparison", compared, linked, draft)
        if home != out:
            for suffix in ("parquet", "png", "pdf"):
                shutil.copy(draft / f"comparison.{suffix}", out)
        for entry in all_suite_figures():
            for name in entry.files:
                (home / name).unlink(missing_ok=True)
        for file in list(draft.rglob("*.*")):
            (place := home / file.relative_to(draft)).parent.mkdir(exist_ok=True)
            file.replace(place)
    print(as_text(across_answer(compared)), _side_by_side(compared), sep="\n\n")
    print(f"\nThe table and the figure are in {out}\nOpen {home / 'report.html'}")


def _is_free(folder: Path) -> bool:
    """Tells whether a folder can take the report, and lose nothing but an earlier comparison."""
    if (folder / "resolved.yaml").exists():
        return False
    names = ("report.html", "figures", "statistics", "comparison.csv", "comparison.tex")
    is_ours = (folder / f"{ComparedTask.table}.parquet").exists()
    return is_ours or not any((folder / name).exists() for name in names)


def _side_by_side(view: StyledComparison) -> str:
    """Returns the text of a table of relative errors, by label and study."""
    studies = [task.study for task in view.tasks]
    cells = {
        place: ("diverged" if row.outcome == DIVERGED else format_ratio(row.relative))
        + ("" if row.learned else " *")
        for place, row in view.by_task.items()
    }
    rows = [[x, *(cells.get((study, x), "") for study in studies)] for x in view.ordered_labels]
    all_learn = all(result.learned for result in view.by_task.values())
    return (
        "Rerun error at the best λ, as a multiple of each study's lowest:\n"
        + aligned([["label", *studies], *rows])
        + ("" if all_learn else "\n* It does not learn.")
    )
