"""Draws the grids of a comparison across tasks, which have a panel for each task."""

import math
from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes

from offpolicy.common.formatting import spread
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.learning_figures import BANDS, curves_of, zoomed_scale
from offpolicy.figures.scales import alpha_name, sweep_scale
from offpolicy.figures.sensitivity_figures import BARS
from offpolicy.figures.style import Style, named
from offpolicy.figures.styled_view import StyledComparison
from offpolicy.store.across_tables import ComparedTask
from offpolicy.store.best import Winner
from offpolicy.store.outdated import task_folder
from offpolicy.store.view import View

_MOST_PANELS = 60
_NOT_LEARNING = named("not learning", plots.NOT_LEARNING)
DrawTask = Callable[[Axes, View, list[Winner], list[Style]], None]


def _grid(view: StyledComparison, caption: str, draw_task: DrawTask) -> Drawing:
    """Returns a panel for each task, which reads that task's folder when it is drawn."""

    def draw(task: ComparedTask, ax: Axes) -> None:
        study = View(task_folder(view.top, task.folder))
        labels = [label for label in view.labels if label in study.labels]
        if not labels:
            plots.note(ax, "has none of these labels")
            return
        winners = list(map(study.best_winner, labels))
        draw_task(ax, study, winners, [view.styles[label] for label in labels])

    tasks = spread(view.tasks, _MOST_PANELS)
    if len(tasks) < len(view.tasks):
        caption += f" These are {len(tasks)} of the {len(view.tasks):,} tasks."
    return Drawing(
        caption,
        [Panel(task.study, partial(draw, task)) for task in tasks],
        view.label_legend(view.labels) | {"not learning": _NOT_LEARNING},
        columns=min(max(2, math.ceil(math.sqrt(len(tasks)))), 6),
        panel_inches=(3.2, 2.4),
    )


def learning_curves(view: StyledComparison) -> Drawing:
    """Draws the learning curve of each label's best setting, on each task."""

    def draw(ax: Axes, study: View, winners: list[Winner], looks: list[Style]) -> None:
        curves = curves_of(study, [winner.id for winner in winners], looks, rerun=True)
        plots.learning(ax, zoomed_scale(study, curves), study.schedule, curves)
        ax.axhline(study.rerun_initial_error, **_NOT_LEARNING)

    caption = "Each algorithm's best setting on each task. A panel may start above its scale."
    return _grid(view, f"{caption} {BANDS}", draw)


def sensitivity(view: StyledComparison) -> Drawing:
    """Draws each label's error against α, on each task."""

    def draw(ax: Axes, study: View, winners: list[Winner], looks: list[Style]) -> None:
        lines = list(map(plots.Line, map(study.sensitivity, winners), looks))
        name = alpha_name(w.algorithm for w in winners if "alpha" in w.parameters)
        plots.sensitivity(ax, sweep_scale(study), lines, name)
        ax.axhline(study.initial_error, **_NOT_LEARNING)

    caption = "The sweep's error against α, with λ and the other parameters at their best."
    return _grid(view, f"{caption} {BARS}", draw)
