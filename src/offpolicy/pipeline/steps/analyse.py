"""Works out the statistics, and judges a paper's claims if this is its study."""

from offpolicy.analysis.study_statistics import write_statistics
from offpolicy.papers.registry import paper_of
from offpolicy.pipeline.assignment import Assignment
from offpolicy.store.statistics import Claim, write_rows
from offpolicy.store.view import View


def write(assignment: Assignment) -> None:
    view = View(assignment.folder)
    write_statistics(view, assignment.draft)
    if paper := paper_of(assignment.experiment):
        write_rows(assignment.draft, Claim, paper.judge(view, assignment.experiment))
