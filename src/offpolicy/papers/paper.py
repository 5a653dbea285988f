"""Defines what a paper's folder declares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from offpolicy.experiment.experiment import Experiment
from offpolicy.figures.entries import FigureEntry
from offpolicy.store.outline import Outline, SuiteOutline

if TYPE_CHECKING:
    from offpolicy.store.statistics import Claim
    from offpolicy.store.view import View


@dataclass(frozen=True)
class Paper:
    """Says how to recognise a paper's study and judge its claims, and which figures it adds.

    The planner reads this, so `judge` imports pandas and SciPy only when it is called. Any study
    gets the paper's figures that apply to it, each in place of a general one of the same name.
    """

    citation: str  # As the table of claims has it.
    recognises: Callable[[Experiment], object]  # True if the experiment is the paper's study.
    judge: Callable[["View", Experiment], list["Claim"]]
    study_figures: Sequence[FigureEntry[Outline]] = ()
    suite_figures: Sequence[FigureEntry[SuiteOutline]] = ()
    tiers: Sequence[Sequence[str]] = ()  # The labels in its top, middle and bottom tier.


def has_built_in(experiment: Experiment, name: str, lambda_: float) -> bool:
    """Says whether a built-in algorithm runs under its own name, with this λ among others."""
    label = experiment.labels.get(name)
    if label is None or label.algorithm != name or label.program.user_rule:
        return False
    return lambda_ in label.parameters["lambda_"]
