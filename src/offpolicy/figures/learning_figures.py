"""Draws the figures of error against time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from offpolicy.common.formatting import format_error
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.scales import Scale, fitted
from offpolicy.figures.style import BLACK, Style, named
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.best import Winner
from offpolicy.store.statistics import SampleCurve, read_rows
from offpolicy.store.view import View

_ROUND_LAMBDAS = (0, 0.5, 0.9, 1)
BANDS = "Bands are one standard error."
_ROLE_DASHES = {"too slow": (0, (4, 1.5)), "unstable": (0, (1, 1.2))}
_LIMIT: Style = {"marker": 4, "markersize": 5, "linestyle": "none", "color": BLACK}
# All curves start together, so a zoomed scale leaves out this share of the steps.
_START = 0.08
_NOTHING_LEFT = 1e-9  # Below this share of the starting error, a zoom would show no learning.


def curves_of(
    view: View, ids: list[int], looks: list[Style], rerun: bool = False
) -> list[plots.Curve]:
    """Returns the instances' learning curves, each starting from the error at step 0."""
    stored = view.curves(ids, rerun)
    step = np.append(0, stored.step)
    start = view.rerun_initial_error if rerun else view.initial_error
    return [
        plots.Curve(step, np.append(start, mean), np.append(0, stderr), look)
        for mean, stderr, look in zip(stored.mean, stored.stderr, looks, strict=True)
    ]


def zoomed_scale(
    view: View, curves: Sequence[plots.Curve], start: float = _START, best_possible: float = np.nan
) -> Scale:
    """Returns a scale for the later part of the curves that fall, or of all if none does."""
    learning = [curve for curve in curves if curve.mean[-1] <= curve.mean[0]]
    errors = np.concatenate([c.mean[int(start * len(c.mean)) :] for c in learning or curves])
    if start and errors.max() < _NOTHING_LEFT * view.initial_error:
        return zoomed_scale(view, curves, 0, best_possible)
    if learning:
        errors = np.minimum(errors, 1.5 * view.initial_error)
    near = [best_possible] if errors.min() < 2 * best_possible else []
    start_too = [] if learning else [view.initial_error]
    return fitted(view.measure_name, [*errors, *near, *start_too], from_zero=False)


def _reruns(
    view: StyledView, caption: str, panels: dict[str, list[Winner]], inches: tuple[float, float]
) -> Drawing:
    """Draws the winners' reruns in panels on one scale, with a tick for each fixed point."""
    curves = {
        title: curves_of(
            view, [w.id for w in group], [view.styles[w.label] for w in group], rerun=True
        )
        for title, group in panels.items()
    }
    every_curve = [curve for group in curves.values() for curve in group]
    scale = zoomed_scale(view, every_curve, best_possible=view.best_possible(rerun=True))
    limits = view.exact("fixed_point_error", rerun=True)
    limits = limits[limits.between(scale.floor, scale.ceiling)]

    def draw(title: str, ax: Axes) -> None:
        plots.learning(ax, scale, view.schedule, curves[title])
        view.draw_references(ax, scale, rerun=True)
        for winner in panels[title]:
            if winner.id in limits.index:
                look: Style = _LIMIT | {"color": view.colour(winner.label)}
                ax.plot(view.schedule.length, limits[winner.id], clip_on=False, **look)

    legend = view.label_legend(view.labels) | view.reference_legend(scale, rerun=True)
    if any(winner.id in limits.index for group in panels.values() for winner in group):
        legend["fixed point"] = _LIMIT
        caption += " A fixed point is where the expected update is zero."
    if scale.ceiling < view.initial_error:
        caption += (
            f" The curves start above the scale, from {format_error(view.rerun_initial_error)}."
        )
    drawn = [Panel(title, partial(draw, title)) for title in panels]
    return Drawing(f"{caption} {BANDS}", drawn, legend, panel_inches=inches)


def learning_curves(view: StyledView) -> Drawing:
    """Draws the learning curve of each label's best setting."""
    caption = f"Each algorithm's best setting, {view.scored_on}."
    return _reruns(view, caption, {"": view.best_winners()}, (7.5, 4.4))


def other_measure(view: StyledView) -> Drawing:
    """Draws the best settings' learning curves in each measure that did not select them."""
    others = [
        StyledView(view.folder, other, view.choice)
        for other in view.measures
        if other != view.measure
    ]
    inches = (7.5, 3.9) if len(others) == 1 else (4.4, 3.2)
    figures = [_reruns(other, "", {"": view.best_winners()}, inches) for other in others]
    names = ", ".join(other.measure_name for other in others)
    return Drawing(
        f"The same settings, chosen by {view.measure_name} and measured by {names}. {BANDS}",
        [figure.panels[0] for figure in figures],
        {name: look for figure in figures for name, look in figure.legend.items()},
        columns=2,
        panel_inches=inches,
    )


def _panels_at(view: StyledView, lambdas: Sequence[float]) -> dict[str, list[Winner]]:
    return {f"λ = {value:g}": view.winners_beside(value) for value in lambdas}


def curves_by_lambda(view: StyledView) -> Drawing:
    """Draws the winners' learning curves at up to four values of λ."""
    lambdas = view.lambdas
    if len(lambdas) > len(_ROUND_LAMBDAS):
        # The nearest to each round value, and no value twice.
        left, lambdas = lambdas, []
        for wanted in _ROUND_LAMBDAS:
            lambdas.append(left.pop(np.abs(np.subtract(left, wanted)).argmin()))
    caption = f"The best settings at several values of λ, {view.scored_on}."
    return _reruns(view, caption, _panels_at(view, sorted(lambdas)), (2.8, 3.2))


def bootstrapping(view: StyledView) -> Drawing:
    """Draws the winners' learning curves at the lowest λ, and at a high one."""
    lowest, *others = view.lambdas
    little = 0.9 if 0.9 in others else others[-1]
    caption = "The best settings with the most bootstrapping (left) and with little (right), "
    caption += f"{view.scored_on}."
    return _reruns(view, caption, _panels_at(view, [lowest, little]), (4.4, 3.4))


def sample_curves(view: StyledView) -> Drawing:
    """Draws the curves that the analysis picked to show the range of what can happen."""
    samples = read_rows(view.folder, SampleCurve)
    samples = [row for row in samples if view.scores.at[row.instance, "label"] in view.labels]
    legend = {}
    for sample in samples:
        instance = view.instance(sample.instance)
        role = {"worst winner": "worst after tuning"}.get(sample.role, sample.role)
        dashes = {"linestyle": _ROLE_DASHES.get(sample.role, "-")}
        name = f"{role}: {view.name(instance.label)}, {instance.setting}"
        legend[name] = named(name, view.styles[instance.label] | dashes)

    def draw(ax: Axes) -> None:
        if not samples:
            plots.note(ax, "none of the samples has these labels")
            return
        curves = curves_of(view, [sample.instance for sample in samples], list(legend.values()))
        plots.learning(ax, zoomed_scale(view, curves, start=0), view.schedule, curves)

    caption = f"A few instances of the sweep, to show the range of what can happen. {BANDS}"
    return Drawing(caption, [Panel("", draw)], legend)
