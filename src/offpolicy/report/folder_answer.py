"""Finds the answer of any finished folder. It runs no code that the folder holds."""

import tempfile
from pathlib import Path

from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.common.errors import InputError
from offpolicy.report.across_answer import across_answer
from offpolicy.report.answer import Answer
from offpolicy.report.study_answer import study_answer
from offpolicy.report.terminal import as_text, whereabouts
from offpolicy.store.across_tables import is_comparison, task_folders
from offpolicy.store.best import Best
from offpolicy.store.outdated import WARNING, is_outdated
from offpolicy.store.progress_note import live_progress, unfinished


def shown(folder: Path) -> str:
    """Returns what `offpolicy show` prints: any live command's progress, and any answer."""
    progress = live_progress(folder)
    if progress is None:
        return final_words(folder)
    try:
        return f"{progress}\n\n{final_words(folder)}"
    except (InputError, OSError):  # The run has yet to write its tables.
        return progress


def final_words(folder: Path) -> str:
    """Returns the answer and where the results are, which is how a run ends."""
    text = f"{answer_text(folder)}\n\n{whereabouts(folder)}"
    return f"These results {WARNING}.\n\n{text}" if is_outdated(folder) else text


def answer_text(folder: Path) -> str:
    return as_text(answer_of(folder))


def answer_of(folder: Path) -> Answer:
    """Returns the answer of one task, of many, or of `offpolicy compare`."""
    if is_comparison(folder):
        return across_answer(RankedComparison(folder))
    if not (tasks := task_folders(folder)):
        return study_answer(Best(folder))
    if not all((task / "best.parquet").is_file() for task in tasks):
        raise unfinished(folder)
    # The run stopped before it compared the tasks, as with --no-figures.
    from offpolicy.analysis.suite.comparing import named_views, write_comparison

    with tempfile.TemporaryDirectory() as temporary:
        write_comparison(named_views(tasks), None, folder, Path(temporary), cores=1)
        return across_answer(RankedComparison(Path(temporary), folder))
