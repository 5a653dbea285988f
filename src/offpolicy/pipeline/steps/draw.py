"""Draws the figures from the tables."""

import matplotlib

from offpolicy.common.digests import digest, source_digest
from offpolicy.figures.gallery import save_figures
from offpolicy.papers.gallery import figures_of
from offpolicy.pipeline.assignment import Assignment
from offpolicy.store.folder import Folder


def write(assignment: Assignment) -> None:
    # Most edits leave some figures as they were, so long as the code that draws them is the same.
    code = digest(source_digest(__name__), matplotlib.__version__)
    folder = assignment.folder
    save_figures(
        figures_of(folder),
        assignment.draft / "figures",
        assignment.cores,
        Folder(folder).drawn / code,
    )
