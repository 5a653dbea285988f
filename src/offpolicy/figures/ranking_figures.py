"""Draws the figures that compare the winners, and explain their errors."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from offpolicy.common.arrays import Floats
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.outliers import mark_points
from offpolicy.figures.scales import Scale, fitted
from offpolicy.figures.style import BLACK, Style
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.best import Winner

_AT_BEST: Style = {"marker": "o", "linestyle": "none", "markersize": 5}
_AT_WORST: Style = _AT_BEST | {"markerfacecolor": "white"}
_REPELLING: Style = {"marker": "s", "linestyle": "none", "markersize": 5, "markerfacecolor": "none"}
_MEAN: Style = {"marker": "D", "linestyle": "none", "markersize": 4, "color": BLACK}
_MEDIAN: Style = {"color": BLACK, "linewidth": 1.2}
# Relative to the error at step 0: a fixed point's error below this is rounding.
_ZERO = 1e-9
# A run this many times worse than not learning is off the scale.
_WORST_RUN = 100


def _scale(view: StyledView, winners: list[Winner], *more: float) -> Scale:
    """Returns a scale for `more` and the winners that learned, or all winners if none did."""
    shown = [winner for winner in winners if winner.learned] or winners
    start = [] if all(winner.learned for winner in winners) else [view.initial_error]
    errors = [*(winner.error for winner in shown), *start, *more]
    if view.rerun_floor:
        return fitted(view.scale.name, [*errors, view.rerun_floor], from_zero=False)
    return fitted(view.scale.name, errors)


def ranking(view: StyledView) -> Drawing:
    """Draws each label's error with its interval, grouped by its tier when tuned."""
    tuned, at_worst = view.rankings
    labels = view.in_order(tuned.labels)
    series = {"when tuned": (tuned, _AT_BEST)}
    if at_worst:
        series["at its worst λ"] = at_worst, _AT_WORST
    winners = [ranked.by_label[label] for ranked, _ in series.values() for label in labels]
    tops = (min(view.statistics(w).high, view.initial_error) for w in winners if w.learned)
    scale = _scale(view, winners, *tops)

    def draw_winner(ax: Axes, x: float, winner: Winner, look: Style) -> None:
        statistics, colour = view.statistics(winner), view.colour(winner.label)
        mark_points(ax, scale, np.array([x]), np.array([winner.error]), colour)
        if winner.error <= scale.ceiling:
            dashes = ":" if statistics.heavy_tailed else "-"
            ends = [statistics.low, statistics.high]
            ax.plot([x, x], ends, dashes, color=colour, linewidth=1.2)
        ax.plot(x, winner.error, **view.point_style(winner.label) | look)

    def draw(ax: Axes) -> None:
        previous = ""
        for position, label in enumerate(labels):
            for side, (ranked, look) in enumerate(series.values()):
                x = position + 0.24 * (side - (len(series) - 1) / 2)
                draw_winner(ax, x, ranked.by_label[label], look)
            tier = f"tier {tuned.tiers[label]}" if tuned.by_label[label].learned else "no tier"
            if tier != previous:
                plots.head_category(ax, position - 0.45, tier, "left")
                if position:
                    ax.axvline(position - 0.5, color="#DDDDDD", linewidth=0.8, zorder=0)
            previous = tier
        plots.name_categories(ax, view.names(labels))
        plots.apply_scale(ax, scale)
        view.draw_references(ax, scale, rerun=True)

    caption = "Bars are 95% intervals, and the tiers are those when tuned."
    if any(view.statistics(winner).heavy_tailed for winner in winners if winner.learned):
        caption += " A dotted bar cannot be trusted."
    legend = {name: look | {"color": BLACK} for name, (_, look) in series.items()}
    references = view.reference_legend(scale, rerun=True)
    if "best possible" in references:
        caption += " No weights have an error below the best possible."
    return Drawing(
        caption,
        [Panel("", draw)],
        legend | references,
        panel_inches=(1.3 + 0.42 * len(labels), 3.5),
    )


def distribution(view: StyledView) -> Drawing:
    """Draws every run of each label's best setting, with their mean and median."""
    tuned = view.rankings.tuned
    winners = [tuned.by_label[label] for label in view.in_order(tuned.labels)]
    runs = view.run_scores([winner.id for winner in winners], rerun=True)
    scale = _scale(view, winners, runs.min(), min(runs.max(), _WORST_RUN * view.initial_error))

    def draw(ax: Axes) -> None:
        for position, (winner, scores) in enumerate(zip(winners, runs, strict=True)):
            plots.dots(ax, scale, position, scores, view.point_style(winner.label))
            ax.plot([position - 0.38, position + 0.38], [np.median(scores)] * 2, **_MEDIAN)
            ax.plot(position, scores.mean(), **_MEAN)
        plots.name_categories(ax, view.names(winner.label for winner in winners))
        plots.apply_scale(ax, scale)

    return Drawing(
        f"Each dot is one run of an algorithm's best setting, {view.scored_on}. "
        "A mean far above the median comes from a few bad runs.",
        [Panel("", draw)],
        {"mean": _MEAN, "median": _MEDIAN},
        panel_inches=(1.5 + 0.55 * len(winners), 3.9),
    )


def fixed_points(view: StyledView) -> Drawing:
    """Draws each fixed point's error against λ, beside the error at the end of the rerun."""
    exact = view.table("rerun/exact")
    repelling = set(exact["instance"][exact["stable"].isin([False])])
    winners = view.winners(criterion="final")
    limits = view.exact("fixed_point_error", rerun=True)[[winner.id for winner in winners]]
    above_zero = limits[limits > _ZERO * view.initial_error]
    scale = _scale(view, winners, *np.minimum(above_zero, view.initial_error))
    # A little room below 0, so that a line at 0 shows.
    scale = replace(scale, name=view.measure_name, floor=scale.floor or -0.04 * scale.ceiling)

    def draw_line(ax: Axes, label: str, mean: Floats, stderr: Floats, **look: object) -> None:
        x = np.array([winner.lambda_ for winner in view.winners(label, "final")], float)
        if np.isnan(x[0]):  # A label with no λ is level across the panel.
            x, mean, stderr = np.array([0.0, 1.0]), mean.repeat(2), stderr.repeat(2)
        plots.errors_against(ax, scale, x, mean, stderr, **view.styles[label] | look)

    def draw_frame(ax: Axes) -> None:
        view.draw_references(ax, scale, rerun=True)
        ax.set(xlim=(-0.03, 1.03), xlabel="λ or ζ")
        plots.apply_scale(ax, scale)

    def draw_solved(ax: Axes) -> None:
        for label in view.labels:
            by_lambda = view.winners(label, "final")
            errors = limits[[winner.id for winner in by_lambda]].to_numpy()
            repels = [winner.id in repelling for winner in by_lambda]
            x = np.array([winner.lambda_ for winner in by_lambda], float)[repels]
            ax.plot(x, errors[repels], color=view.colour(label), **_REPELLING)
            draw_line(ax, label, errors, np.full(len(errors), np.nan), zorder=3)
        if above_zero.empty:
            none_known = limits.isna().all()
            plots.note(ax, "none is known" if none_known else "every fixed point has an error of 0")
        draw_frame(ax)

    def draw_final(ax: Axes) -> None:
        for label in view.labels:
            by_lambda = view.winners(label, "final")
            errors = np.array([winner.error for winner in by_lambda])
            draw_line(ax, label, errors, np.array([w.rerun.stderr["final"] for w in by_lambda]))
        draw_frame(ax)

    marks = {"not reached in some run": _REPELLING | {"color": BLACK}} if repelling else {}
    return Drawing(
        "Bias, and the rest. Left: the error of each fixed point, solved from the MDP. Right: the "
        "best settings' final error. What it adds is slow learning or noise. It can be lower where "
        "learning stops short of the fixed point, or a large step size moves it. Bars are one "
        "standard error.",
        [Panel("fixed point", draw_solved), Panel("end of the rerun", draw_final)],
        view.label_legend(view.labels) | view.reference_legend(scale, rerun=True) | marks,
        panel_inches=(4.4, 3.4),
    )
