"""Draws the figures of what tuning costs, and of how much it flatters."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.common.arrays import Floats, Ints
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.learning_figures import curves_of, zoomed_scale
from offpolicy.figures.scales import fitted
from offpolicy.figures.style import BLACK, GREY, Style, named
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.statistics import WinnerStatistics, read_rows

_SELECTION: Style = {"marker": "o", "linestyle": "none", "markersize": 3.5, "color": BLACK}
_LUCK: Style = _SELECTION | {"color": "#999999", "markerfacecolor": "none"}


def expected_best(errors: Floats, tries: Ints) -> Floats:
    """Returns the expected lowest error among each number of tries, drawn without replacement.

    >>> expected_best(np.array([3.0, 1, 2]), np.array([1, 2, 3])).round(3).tolist()
    [2.0, 1.333, 1.0]
    """
    ordered, left = np.sort(errors), np.arange(len(errors), 1, -1)
    expected = []
    for count in tries:
        # The probability of missing the lowest error, the lowest two, and so on.
        missed = np.cumprod(np.maximum(left - count, 0) / left)
        expected.append(ordered[0] + missed @ np.diff(ordered))
    return np.array(expected)


def tuning_budget(view: StyledView) -> Drawing:
    """Draws the lowest error to expect, against the number of settings tried at random."""
    lines = {}
    for label in view.labels:
        scores = view.scores_of(label)
        errors = np.minimum(scores["error"].to_numpy(), view.initial_error)
        tries = np.unique(np.geomspace(1, len(errors), 40).round().astype(int))
        lines[label] = tries, expected_best(errors, tries)
    scale = fitted(view.scale.name, np.concatenate([y for _, y in lines.values()]))
    most_tries = max(tries[-1] for tries, _ in lines.values())

    def draw(ax: Axes) -> None:
        for label, (tries, errors) in lines.items():
            end: Style = {"marker": "o", "markersize": 4, "markevery": [-1]}
            ax.plot(tries, errors, **view.styles[label] | end)
        ax.set(xscale="log", xlabel="settings tried at random")
        ax.set_xlim(0.9, max(1.3 * most_tries, 3.3))
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        plots.apply_scale(ax, scale)
        view.draw_references(ax, scale)

    return Drawing(
        "The lowest error to expect in the sweep, after trying some of an algorithm's settings at "
        "random. A dot marks its whole grid. A setting that did worse than not learning counts as "
        "not learning.",
        [Panel("", draw)],
        view.label_legend(view.labels) | view.reference_legend(scale),
        panel_inches=(7.5, 3.9),
    )


def rerun(view: StyledView, example: str | None = None) -> Drawing:
    """Draws one winner's sweep beside its rerun, and every winner's change between the two.

    `example` is the label of the one winner. By default, it is the label with the most settings.
    """
    example_label = example or max(view.labels, key=lambda label: len(view.scores_of(label)))
    winner = view.winners(example_label, "final")[0]
    looks = {"sweep": {"color": GREY}, "rerun": view.styles[example_label]}
    looks = {name: named(name, look) for name, look in looks.items()}

    def curves(ax: Axes) -> None:
        both = curves_of(view, [winner.id], [looks["sweep"]])
        both += curves_of(view, [winner.id], [looks["rerun"]], rerun=True)
        plots.learning(ax, zoomed_scale(view, both, start=0), view.schedule, both)

    def changes(ax: Axes) -> None:
        rows = read_rows(view.folder, WinnerStatistics, criterion=view.criterion)
        selection = {row.instance: row.selection_bias for row in rows}
        ax.axhline(0, color=GREY, linewidth=0.7)
        for position, label in enumerate(view.labels):
            shown = [w for w in view.winners(label) if w.learned and 0 < w.sweep_error < np.inf]
            sweep = np.array([w.sweep_error for w in shown])
            change = np.array([w.error for w in shown]) - sweep
            bias = np.array([selection.get(w.id, np.nan) for w in shown])
            x = position + np.linspace(-0.3, 0.3, len(shown) + 2)[1:-1]
            ax.plot(x, (change - np.nan_to_num(bias)) / sweep, **named("luck of the runs", _LUCK))
            ax.plot(x, bias / sweep, **named("selection bias", _SELECTION))
        if not any(winner.learned for winner in view.winners()):
            plots.note(ax, "no setting did better than not learning")
        plots.name_categories(ax, view.names(view.labels))
        ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        ax.set_ylabel("rerun − sweep")

    widths = 3.8, max(3.8, 1.2 + 0.36 * len(view.labels))
    return Drawing(
        "The runs that chose a setting, against its rerun, with bands of one standard error. "
        "Right: the change for each algorithm "
        "and λ, as a share of its error and in two parts. Selection bias is what choosing on the "
        "sweep's runs gained. The rest is luck: all settings share their runs, so it moves them "
        "together, either way.",
        [
            Panel(f"{view.name(example_label)}: {winner.setting}", curves),
            Panel("selection and luck", changes),
        ],
        looks | {"selection bias": _SELECTION, "luck of the runs": _LUCK},
        panel_inches=(sum(widths) / 2, 3.9),
        widths=widths,
    )
