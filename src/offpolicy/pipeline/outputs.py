"""The files that each step after the tables writes, known before anything has run."""

from offpolicy.analysis.exact.budget import is_solvable
from offpolicy.experiment.experiment import Experiment
from offpolicy.papers.registry import figures_of, paper_of
from offpolicy.simulation.mdp_source import Experience
from offpolicy.store.outline import Outline, SuiteOutline
from offpolicy.store.task_families import Described, families

_STATISTICS = ("winners", "differences", "tiers", "stability", "samples")
_ACROSS = ("tasks", "by_task", "aggregate", "pairs", "profiles", "one_setting", "families")


def outline_of(experiment: Experiment) -> Outline:
    return Outline.of(experiment, solved=is_solvable(Experience(experiment)))


def files_of(step: str, experiment: Experiment) -> list[str]:
    """Relative to the result folder."""
    if step == "reduce":
        of_both = [f"{at}{name}" for at in ("", "rerun/") for name in ("summary", "runs", "curves")]
        return [f"{name}.parquet" for name in (*of_both, "best")]
    if step == "solve" and experiment.stream:
        return ["stream.parquet"]
    if step == "solve":
        exact = ("exact", "rerun/exact", "values") if is_solvable(Experience(experiment)) else ()
        return [f"{name}.parquet" for name in ("task", "learned_values", *exact)]
    if step == "analyse":
        claims = ("claims",) if paper_of(experiment) else ()
        return [f"statistics/{name}.parquet" for name in (*_STATISTICS, *claims)]
    if step == "draw":
        return [file for entry in figures_of(outline_of(experiment)) for file in entry.files]
    if step == "report":
        return ["report.html", "winners.csv", "winners.tex"]
    raise ValueError(f"no step is called {step!r}")


def files_across(step: str, experiments: list[Experiment]) -> list[str]:
    """For an experiment with `tasks`, relative to its top folder."""
    if step == "compare":
        return [f"{name}.parquet" for name in ("comparison", *(f"statistics/{x}" for x in _ACROSS))]
    labels = {label for each in experiments for label in each.labels}
    described = [
        Described(each.task_description, each.select_by, each.schedule) for each in experiments
    ]
    outline = SuiteOutline(len(experiments), len(labels), bool(families(described)))
    return ["report.html", *(file for entry in figures_of(outline) for file in entry.files)]
