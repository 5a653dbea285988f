"""Works out the statistics, and judges a paper's claims if this is its study."""

from offpolicy.analysis.study_statistics import write_statistics
from offpolicy.papers.collision import claims, evidence
from offpolicy.papers.collision.recognition import is_papers_study
from offpolicy.papers.mountain_car import claims as mountain_car
from offpolicy.papers.mountain_car.recognition import papers_case
from offpolicy.pipeline.assignment import Assignment
from offpolicy.store.statistics import Claim, write_rows
from offpolicy.store.view import View


def write(assignment: Assignment) -> None:
    view, experiment, draft = View(assignment.folder), assignment.experiment, assignment.draft
    write_statistics(view, draft)
    if is_papers_study(experiment):
        write_rows(draft, Claim, claims.check(evidence.gather(view, experiment)))
    elif case := papers_case(experiment):
        write_rows(draft, Claim, mountain_car.check(view, case))
