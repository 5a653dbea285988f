"""Declares the steps. To add one, add a row here, and a module of that name in `steps/`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from offpolicy.experiment.experiment import Experiment
from offpolicy.pipeline import outputs
from offpolicy.pipeline.costs import StudySeconds
from offpolicy.pipeline.record import record_key


@dataclass(frozen=True)
class Step:
    """Says what one step of the workflow reads, writes and costs."""

    name: str
    purpose: str
    makes: str  # What messages call its files.
    needs: tuple[str, ...]  # The steps whose files it reads.
    # It works on each shard, in any number of jobs; or on each study; or, with `tasks`, once on
    # all the studies, in the top folder.
    works_on: Literal["shard", "study", "suite"]
    # The files that it writes, given the study's experiment, or all of them for the suite.
    files: Callable[..., list[str]] = lambda *experiments: []
    seconds: Callable[[StudySeconds], float] = lambda study: 0
    most_cores: int = 1  # How many cores it can use in one folder.
    runs_kernels: bool = False
    # The parts of the experiment that its files show but that change no shard, such as the names
    # of states. The step is redone when one of them changes.
    also_shows: Callable[[Experiment], object] = lambda experiment: None
    report_category: str = ""  # Its heading in Snakemake's --report, if its files belong there.


def _names_in_the_task(experiment: Experiment) -> object:
    model = experiment.model
    return model and (model.name, model.states, model.actions)


# What the answer needs comes first, since local jobs do the steps in this order.
_ROWS = [
    Step(
        "rollout",
        "Roll out a Gymnasium environment, once for all instances.",
        makes="roll-out",
        needs=(),
        works_on="study",
        files=outputs.of_rollout,
        seconds=lambda study: study.rollout,
        most_cores=16,
    ),
    Step(
        "sweep",
        "Simulate a share of the instances, and write their shards.",
        makes="shards",
        needs=("rollout",),
        works_on="shard",
        runs_kernels=True,
    ),
    Step(
        "rerun",
        "Select each label's winners, and simulate them on unseen runs.",
        makes="winners' shards",
        needs=("sweep",),
        works_on="shard",
        runs_kernels=True,
    ),
    Step(
        "reduce",
        "Turn the shards into summary, runs, curves and best.",
        makes="tables",
        needs=("sweep", "rerun"),
        works_on="study",
        files=outputs.of_reduce,
        seconds=lambda study: 0.05 + study.tables,
        also_shows=lambda experiment: experiment.criterion,
    ),
    Step(
        "compare",
        "Compare the labels across the tasks.",
        makes="comparison",
        needs=("reduce",),
        works_on="suite",
        files=outputs.of_compare,
        seconds=lambda studies: 1 + studies.compiling + studies.rerun,
        most_cores=8,
        runs_kernels=True,
    ),
    Step(
        "overview",
        "Write the one report on all the tasks, with its figures.",
        makes="report across tasks",
        needs=("compare",),
        works_on="suite",
        files=outputs.of_overview,
        seconds=lambda studies: 4,
        most_cores=4,
        report_category="All tasks",
    ),
    Step(
        "analyse",
        "Work out the intervals, the differences and the tiers.",
        makes="statistics",
        needs=("reduce",),
        works_on="study",
        files=outputs.of_analyse,
        seconds=lambda study: 0.25 + study.tables,
    ),
    Step(
        "solve",
        "Solve the task exactly: its values, and each winner's fixed point.",
        makes="task's tables",
        needs=("reduce",),
        works_on="study",
        files=outputs.of_solve,
        seconds=lambda study: 0.3 + study.one_run,
        runs_kernels=True,
        also_shows=_names_in_the_task,
    ),
    Step(
        "draw",
        "Draw the figures from the tables.",
        makes="figures",
        needs=("reduce", "solve", "analyse"),
        works_on="study",
        files=outputs.of_draw,
        seconds=lambda study: 1.2 + study.panels + study.tables,
        most_cores=4,  # Figures are few, and each process that draws holds the tables.
        report_category="Figures",
    ),
    Step(
        "report",
        "Write report.html and the table of winners.",
        makes="report",
        needs=("reduce", "solve", "analyse", "draw"),
        works_on="study",
        files=lambda experiment: ["report.html", "winners.csv", "winners.tex"],
        seconds=lambda study: 0.3 + study.tables,
        also_shows=record_key,
        report_category="Report",
    ),
]
STEPS = {step.name: step for step in _ROWS}  # Each comes after those that it needs.


def steps_on(*scopes: str) -> list[Step]:
    """Returns the steps that work on shards, on studies or on the suite, in order."""
    return [step for step in STEPS.values() if step.works_on in scopes]


def needed_for(*goals: str) -> set[str]:
    """Returns these steps, and all that must come before them.

    >>> sorted(needed_for("rerun"))
    ['rerun', 'rollout', 'sweep']
    """
    return set(goals).union(*(needed_for(*STEPS[goal].needs) for goal in goals))
