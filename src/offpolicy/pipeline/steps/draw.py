"""Draws the figures from the tables."""

from pathlib import Path

import matplotlib

from offpolicy.common.digests import digest, source_digest
from offpolicy.figures.saving import save_figures
from offpolicy.papers.gallery import figures_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.folder import Folder


def write(bench: Workbench, draft: Path, cores: int) -> None:
    # Most edits leave some figures as they were, so long as the code that draws them is the same.
    code = digest(source_digest(__name__), matplotlib.__version__)
    save_figures(
        figures_of(bench.folder), draft / "figures", cores, Folder(bench.folder).drawn / code
    )
