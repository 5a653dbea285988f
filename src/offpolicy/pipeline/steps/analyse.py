"""Works out the statistics, and judges a paper's claims if this is its study."""

from pathlib import Path

from offpolicy.analysis.study_statistics import write_statistics
from offpolicy.papers.registry import paper_of
from offpolicy.pipeline.workbench import Workbench
from offpolicy.store.statistics import Claim, write_rows
from offpolicy.store.view import View


def write(bench: Workbench, draft: Path, cores: int) -> None:
    view = View(bench.folder)
    write_statistics(view, draft)
    if paper := paper_of(bench.experiment):
        write_rows(draft, Claim, paper.judge(view, bench.experience))
