"""Lists the files that each step writes in its folder, before anything has run."""

from offpolicy.analysis.exact.budget import is_solvable
from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.catalogue import RETURN_ERROR
from offpolicy.papers.registry import figures_of, paper_of
from offpolicy.store.outline import Outline, SuiteOutline
from offpolicy.store.task_families import Described, families

_STATISTICS = ("winners", "differences", "tiers", "stability", "samples")
_ACROSS = (
    "tasks",
    "by_task",
    "aggregate",
    "pairs",
    "profiles",
    "one_setting",
    "one_setting_runs",
    "families",
)


def outline_of(experiment: Experiment) -> Outline:
    return Outline.of(experiment, solved=_is_solvable(experiment))


def _is_solvable(experiment: Experiment) -> bool:
    model, labels = experiment.model, experiment.labels.values()
    return model is not None and is_solvable(model, experiment.data.size, labels)


def _tables(*names: str) -> list[str]:
    return [f"{name}.parquet" for name in names]


def of_rollout(experiment: Experiment) -> list[str]:
    return experiment.rollout.files if experiment.rollout else []


def of_reduce(experiment: Experiment) -> list[str]:
    return _tables(
        "summary", "runs", "curves", "best", "rerun/summary", "rerun/runs", "rerun/curves"
    )


def of_solve(experiment: Experiment) -> list[str]:
    """Returns a finite task's tables, with the exact ones if it is small enough, or a stream's."""
    if experiment.model is None:
        has_returns = RETURN_ERROR in experiment.measures.names
        return _tables("stream", *(["predictions"] if has_returns else []))
    exact = ("exact", "rerun/exact", "values") if _is_solvable(experiment) else ()
    return _tables("task", "learned_values", *exact)


def of_analyse(experiment: Experiment) -> list[str]:
    claims = ("claims",) if paper_of(experiment) else ()
    return [f"statistics/{name}.parquet" for name in (*_STATISTICS, *claims)]


def of_draw(experiment: Experiment) -> list[str]:
    return [file for entry in figures_of(outline_of(experiment)) for file in entry.files]


def of_compare(*experiments: Experiment) -> list[str]:
    return _tables("comparison", *(f"statistics/{name}" for name in _ACROSS))


def of_overview(*experiments: Experiment) -> list[str]:
    """Returns the report on all the tasks, and its figures."""
    labels = {label for each in experiments for label in each.labels}
    described = [
        Described(each.record.keys["task"], each.measures.select_by, each.schedule)
        for each in experiments
    ]
    outline = SuiteOutline(len(experiments), len(labels), bool(families(described)))
    figures = [file for entry in figures_of(outline) for file in entry.files]
    return ["report.html", "comparison.csv", "comparison.tex", *figures]
