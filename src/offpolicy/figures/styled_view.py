"""Adds to a folder's tables what its figures share: colours, a scale and reference lines."""

from collections.abc import Iterable
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from offpolicy.analysis.study_ranking import Rankings, rankings_of
from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.figures import plots
from offpolicy.figures.choice import Choice
from offpolicy.figures.drawing import Panel
from offpolicy.figures.scales import Scale, alpha_name, sweep_scale
from offpolicy.figures.style import Style, label_styles, named, shortened
from offpolicy.store.across_tables import Aggregate, OneSetting
from offpolicy.store.best import Best, Winner
from offpolicy.store.columns import of_measure
from offpolicy.store.frames import read_frame
from offpolicy.store.labelled import LabelledFolder
from offpolicy.store.view import View

ByLabel = TypeVar("ByLabel", Aggregate, OneSetting)
Levels = dict[str, tuple[float, Style]]  # The height and look of each reference line, by its name.


class Styled(LabelledFolder):
    """Gives each label of a result folder its colour, its dashes and a short name."""

    name_letters: int
    choice: Choice

    @cached_property
    def _names(self) -> dict[str, str]:
        """Returns each label's name. Those that shorten alike get numbers."""
        names: dict[str, str] = {}
        for label in self.algorithms:
            name = shortened(self.bare_title(label), self.name_letters)
            name += self.divergence_mark(label)
            names[label] = f"{name} ({len(names) + 1})" if name in names.values() else name
        return names | self.choice.names

    @cached_property
    def styles(self) -> dict[str, Style]:
        styles = label_styles(self.algorithms)
        for label, colour in self.choice.colours.items():
            styles[label]["color"] = colour
        return {label: named(self.name(label), look) for label, look in styles.items()}

    def colour(self, label: str) -> str:
        return self.styles[label]["color"]

    def point_style(self, label: str) -> Style:
        """Returns a label's colour and name, without its dashes."""
        return named(self.name(label), {"color": self.colour(label)})

    def name(self, label: str) -> str:
        return self._names[label]

    def full_name(self, label: str) -> str:
        return self.choice.names.get(label, self.title(label))

    def names(self, labels: Iterable[str]) -> list[str]:
        return [self.name(label) for label in labels]

    def in_order(self, labels: Iterable[str]) -> list[str]:
        """Returns those of the labels that are chosen, in the caller's order if there is one."""
        labels = list(labels)
        return [label for label in self.choice.labels or labels if label in labels]

    def label_legend(self, labels: Iterable[str]) -> dict[str, Style]:
        return {self.name(label): self.styles[label] for label in self.in_order(labels)}


class StyledComparison(RankedComparison, Styled):
    """Holds what the figures across tasks are drawn from: the tables, and each label's look."""

    name_letters = 26

    def __init__(self, folder: Path, top: Path | None = None, choice: Choice | None = None) -> None:
        super().__init__(folder, top)
        self.choice = choice or Choice()
        self.labels = self.in_order(self.labels)
        table = read_frame(folder / "comparison.parquet")
        self.table = table[table["label"].isin(self.labels)]

    def chosen(self, rows: Iterable[ByLabel]) -> list[ByLabel]:
        """Returns the rows of the chosen labels, in the caller's order if there is one."""
        by_label = {row.label: row for row in rows}
        return [by_label[label] for label in self.in_order(by_label)]

    def user_texts(self) -> list[str]:
        """Returns the text in the figures that came from the user, which may need other fonts."""
        return [*self.names(self.labels), *self.table["study"].unique()]


class StyledView(View, Styled):
    """Holds what a study's figures are drawn from: its tables, looks, scale and reference lines."""

    name_letters = 30

    def __init__(
        self, folder: Path, measure: str | None = None, choice: Choice | None = None
    ) -> None:
        super().__init__(folder, measure)
        self.choice = choice or Choice()
        self.labels = self.in_order(self.labels)
        self.all_winners = [w for x in self.labels for w in self.all_winners if w.label == x]
        self.scale = sweep_scale(self)
        self.exact = cache(self._exact)  # Every panel asks for the same columns.

    @cached_property
    def rankings(self) -> Rankings:
        """Returns the rankings of all labels, so that choosing a few changes no tier."""
        return rankings_of(Best(self.folder))

    def user_texts(self) -> list[str]:
        """Returns the text in the figures that came from the user, which may need other fonts."""
        tables = [self.parameters]
        if task := self.outline.task:
            tables.append(self.table("learned_values"))
            if task.fits_in_a_row:
                tables.append(self.table("task"))
        texts = [*map(self.full_name, self.labels), *self.parameter_names]
        for table in tables:
            for _, column in table.select_dtypes(exclude=["number", "bool"]).items():
                texts += map(str, column.dropna().unique())
        return texts

    def _exact(self, column: str, rerun: bool = False) -> pd.Series:
        """Returns each instance's mean over runs in a column of `exact`, if there is that table."""
        name = "rerun/exact" if rerun else "exact"
        if not self.has(name):
            return pd.Series(dtype=float)
        return self.table(name).groupby("instance")[of_measure(self.measure, column)].mean()

    def best_possible(self, rerun: bool = False) -> float:
        """Returns the lowest error that any weights have, or NaN if that is not known."""
        floor = self.rerun_floor if rerun else self.floor
        return floor or self.exact("best_error", rerun).mean()

    def references(self, scale: Scale, rerun: bool = False) -> Levels:
        """Returns the best possible error and that of not learning, if the scale shows them."""
        lowest = scale.floor if scale.log else max(scale.floor, scale.ceiling / 200)
        levels = {
            "best possible": (self.best_possible(rerun), plots.BEST_POSSIBLE),
            "not learning": (
                self.rerun_initial_error if rerun else self.initial_error,
                plots.NOT_LEARNING,
            ),
        }
        return {name: line for name, line in levels.items() if lowest < line[0] < scale.ceiling}

    def reference_legend(self, scale: Scale | None = None, rerun: bool = False) -> dict[str, Style]:
        lines = self.references(scale or self.scale, rerun)
        return {name: look for name, (_, look) in lines.items()}

    def draw_references(self, ax: Axes, scale: Scale | None = None, rerun: bool = False) -> None:
        _draw_levels(ax, self.references(scale or self.scale, rerun))

    def sensitivity_panel(self, title: str, lines: list[plots.Line]) -> Panel:
        """Returns a panel of error against α, on the study's scale and with its reference lines."""
        with_alpha = (x.scores for x in lines if not np.isnan(x.scores["alpha"].iloc[0]))
        name = alpha_name(self.algorithms[scores["label"].iloc[0]] for scores in with_alpha)
        levels = self.references(self.scale)
        return Panel(title, partial(_sensitivity, self.scale, lines, name, levels))

    def winners_beside(self, lambda_: float) -> list[Winner]:
        """Returns the winners at one λ, and those of the labels that have no λ."""
        return [winner for winner in self.winners() if winner.lambda_ in (lambda_, None)]


def _draw_levels(ax: Axes, levels: Levels) -> None:
    for name, (level, look) in levels.items():
        ax.axhline(level, **named(name, look))


def _sensitivity(
    scale: Scale, lines: list[plots.Line], alpha_name: str, levels: Levels, ax: Axes
) -> None:
    plots.sensitivity(ax, scale, lines, alpha_name)
    _draw_levels(ax, levels)
