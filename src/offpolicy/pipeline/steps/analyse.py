"""Works out the statistics, and judges a paper's claims if this is its study."""

from dataclasses import replace

from offpolicy.analysis.study_statistics import write_statistics
from offpolicy.papers.registry import paper_of
from offpolicy.pipeline.assignment import Assignment
from offpolicy.store.statistics import Claim, write_rows
from offpolicy.store.view import View


def write(assignment: Assignment) -> None:
    view = View(assignment.folder)
    write_statistics(view, assignment.draft, assignment.reuse)
    if paper := paper_of(assignment.experiment):
        if view.criterion != "auc":  # The claims are about the paper's criterion.
            view = View(assignment.folder, criterion="auc")
        claims = paper.judge(view, assignment.experiment)
        write_rows(assignment.draft, Claim, [replace(c, paper=paper.citation) for c in claims])
