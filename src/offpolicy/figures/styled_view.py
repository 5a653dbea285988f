"""What a study's figures share: its scale, its colours and its reference lines."""

from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from offpolicy.common.arrays import Columns, Floats
from offpolicy.figures import plots
from offpolicy.figures.figure import Panel
from offpolicy.figures.style import Style, label_styles, shortened
from offpolicy.store.view import Row, View, matching

# Errors that fall by more than this are drawn on a logarithmic axis.
_LINEAR_RANGE = 60
_LOG_RANGE = 1e8


class StyledView(View):
    def __init__(self, folder: Path, measure: str | None = None) -> None:
        super().__init__(folder, measure)
        self.styles = label_styles(self.algorithms)

    @property
    def scale(self) -> plots.Scale:
        return plots.Scale(self.measure_name, self.ceiling)

    @cached_property
    def curve_scale(self) -> plots.Scale:
        lowest = min(row["rerun_final_mean"] for row in self.winners())
        if lowest * _LINEAR_RANGE >= self.initial_error:
            return self.scale
        floor = max(lowest / 3, self.initial_error / _LOG_RANGE)
        return plots.Scale(self.measure_name, 10 * self.initial_error, floor)

    def name(self, label: str) -> str:
        return shortened(self.title(label), 30)

    def label_legend(self, labels: Sequence[str] = ()) -> dict[str, Style]:
        legend: dict[str, Style] = {}
        for label in labels or self.labels:
            name = self.name(label)
            legend[f"{name} ({len(legend) + 1})" if name in legend else name] = self.styles[label]
        return legend

    def exact(self, column: str, rerun: bool = False, **values: object) -> float:
        """A mean over runs from the exact analysis, or NaN if there is none."""
        name = "rerun/exact" if rerun else "exact"
        return (
            float(matching(self.table(name), **values)[column].mean()) if self.has(name) else np.nan
        )

    def reference_legend(self) -> dict[str, Style]:
        shown = self.exact("best_error") > self.scale.ceiling / 200
        return {"best possible": plots.BEST_POSSIBLE} if shown else {}

    def draw_best_possible(self, ax: Axes, rerun: bool = False) -> None:
        if self.reference_legend():
            ax.axhline(self.exact("best_error", rerun), **plots.BEST_POSSIBLE)

    def sensitivity_panel(self, title: str, curves: list[tuple[Columns, Style]]) -> Panel:
        return Panel(title, partial(self.draw_sensitivity, curves))

    def draw_sensitivity(self, curves: list[tuple[Columns, Style]], ax: Axes) -> None:
        plots.sensitivity(ax, self.scale, curves)
        self.draw_best_possible(ax)

    def curves(
        self, table: str, instances: list[int], looks: list[Style]
    ) -> list[tuple[Floats, Floats, Floats, Style]]:
        """Learning curves, which start from the error at step 0."""
        found = self.of_instances(table, instances)
        step = np.append(0, self.bin_centres(found["step"][0]))
        return [
            (step, np.append(self.initial_error, mean), np.append(0, stderr), look)
            for mean, stderr, look in zip(found["mean"], found["stderr"], looks, strict=True)
        ]

    def learning_panel(self, title: str, winners: list[Row]) -> Panel:
        """The winners' rerun, with a tick at the right for each one's fixed point."""

        def draw(ax: Axes) -> None:
            looks = [self.styles[row["label"]] for row in winners]
            curves = self.curves("rerun/curves", [row["instance"] for row in winners], looks)
            plots.learning(ax, self.curve_scale, self.steps, curves)
            self.draw_best_possible(ax, rerun=True)
            for row, look in zip(winners, looks, strict=True):
                level = self.exact("fixed_point_error", rerun=True, instance=row["instance"])
                if self.curve_scale.floor <= level <= self.curve_scale.ceiling:
                    ax.plot(self.steps, level, clip_on=False, **LIMIT | {"color": look["color"]})

        return Panel(title, draw)

    def learning_legend(self) -> dict[str, Style]:
        solved = self.has("exact") and np.any(
            self.table("exact")["fixed_point_error"] >= self.curve_scale.floor
        )
        return (
            self.label_legend()
            | self.reference_legend()
            | ({"fixed point": LIMIT} if solved else {})
        )

    def winners_at(self, bootstrap: float) -> list[Row]:
        """With the labels that have no λ, which belong beside any."""
        return [*self.winners(bootstrap=bootstrap), *self.winners(bootstrap=np.nan)]

    def at_lowest_bootstrap(self, label: str) -> Row:
        return self.winners(label=label)[0]


LIMIT: Style = {"marker": 4, "markersize": 5, "linestyle": "none", "color": "#222222"}
