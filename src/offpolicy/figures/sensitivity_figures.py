"""Figures of error against the step size, from the sweep."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.parameters import SYMBOLS
from offpolicy.common.arrays import Columns
from offpolicy.common.formatting import format_value, spread
from offpolicy.figures import plots
from offpolicy.figures.figure import Figure, Panel
from offpolicy.figures.style import BLACK, BLUE, GREY, RED, Style, shades
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.view import Row, matching

_FAMILIES = {
    "emphatic": "Emphatic-TD",
    "gradient": "TD and Gradient-TD",
    "variable λ": "Variable-λ",
    "least squares": "Least squares",
}
_PAIRS = (("gtd2", "gtd"), ("proximal_gtd2", "gtd2"), ("htd", "gtd"), ("htd", "tdrc"))
_MOST_LINES, _MOST_PANELS = 24, 24
_BARS = "Bars are one standard error."


def _bootstrap_style(value: float) -> tuple[str, Style]:
    if value in (0, 1):
        return f"λ or ζ = {value:g}", {"color": BLUE if value else RED, "zorder": 3}
    if np.isnan(value):
        return "no λ", {"color": BLACK}
    return "λ or ζ in between", {"color": GREY, "linewidth": 0.8}


def sensitivity(view: StyledView) -> Figure:
    def draw(winners: list[Row], ax: Axes) -> None:
        looks = [_bootstrap_style(row["bootstrap"])[1] for row in winners]
        view.draw_sensitivity(list(zip(map(view.sensitivity, winners), looks, strict=True)), ax)
        for row, look in zip(winners, looks, strict=True):
            if row["bootstrap"] in (0, 1):
                level = view.exact("fixed_point_error", instance=row["instance"])
                ax.axhline(level, color=look["color"], **plots.FIXED_POINT)

    legend: dict[str, Style] = {}
    panels, previous = [], ""
    for label, algorithm in view.algorithms.items():
        winners = spread(view.winners(label=label), _MOST_LINES)
        legend |= dict(_bootstrap_style(row["bootstrap"]) for row in winners)
        family = _FAMILIES[CATALOGUE[algorithm].family] if algorithm in CATALOGUE else "Own rules"
        heading = family if family != previous and len(view.labels) > 6 else ""
        panels.append(Panel(view.title(label), partial(draw, winners), heading))
        previous = family
    if not np.isnan(view.table("best")["zeta"]).all():
        legend = dict(sorted(legend.items()))
    else:
        legend = {name.replace(" or ζ", ""): look for name, look in sorted(legend.items())}
    if (
        view.has("exact")
        and {0, 1} & set(view.bootstraps)
        and set(view.algorithms.values()) & set(CATALOGUE)
    ):
        legend["fixed point"] = plots.FIXED_POINT | {"color": BLACK}
    return Figure(
        f"Mean {view.measure_name} over all steps against the step size, with a line for each "
        f"λ. Other parameters are those of that λ's winner. {_BARS}",
        panels,
        legend | view.reference_legend(),
        columns=3 if len(panels) in (5, 6) else 4 if len(panels) <= 20 else 6,
    )


def _values(view: StyledView, label: str, name: str) -> list[float]:
    winner = view.at_lowest_bootstrap(label)
    values = view.summary(label, bootstrap=winner["bootstrap"])[name]
    return np.unique(values[~np.isnan(values)]).tolist()


def _swept(view: StyledView, name: str, *algorithms: str) -> list[str]:
    return [
        label
        for label, algorithm in view.algorithms.items()
        if algorithm in algorithms and len(_values(view, label, name)) > 1
    ]


def _lines(
    view: StyledView, label: str, name: str, looks: dict[float, Style], **fixed: float
) -> list[tuple[Columns, Style]]:
    """A curve for each value of one parameter, at the lowest λ. The rest are the winner's."""
    winner = view.at_lowest_bootstrap(label) | fixed
    curves = [(view.sensitivity(winner | {name: value}), look) for value, look in looks.items()]
    return [(curve, look) for curve, look in curves if len(curve["alpha"])]


def _looks(view: StyledView, labels: list[str], name: str, most: int = 8) -> dict[float, Style]:
    values = sorted({value for label in labels for value in _values(view, label, name)})
    return {value: {"color": colour} for value, colour in shades(spread(values, most)).items()}


def _legend(name: str, looks: dict[float, Style]) -> dict[str, Style]:
    return {f"{SYMBOLS.get(name, name)} = {format_value(v)}": look for v, look in looks.items()}


def _titled(view: StyledView, label: str) -> str:
    winner = view.at_lowest_bootstrap(label)
    held = view.setting(winner, omit=("alpha", *view.others(winner)))
    return view.name(label) + (f", {held}" if held else "")


def _by_parameter(
    view: StyledView,
    caption: str,
    name: str,
    panels: dict[str, list[tuple[Columns, Style]]],
    looks: dict[float, Style],
    columns: int = 4,
    **more: Style,
) -> Figure | None:
    drawn = [view.sensitivity_panel(title, lines) for title, lines in panels.items() if lines]
    legend = _legend(name, looks) | more | view.reference_legend()
    inches = (2.7, 2.3) if columns > 2 else (3.7, 2.7)
    return (
        Figure(f"{caption} {_BARS}", drawn[:_MOST_PANELS], legend, columns, inches)
        if drawn
        else None
    )


def emphatic_beta(view: StyledView) -> Figure | None:
    labels = _swept(view, "beta", "etd_beta")
    looks, panels, plain = _looks(view, labels, "beta"), {}, {}
    for label in labels:
        lines = panels[_titled(view, label)] = _lines(view, label, "beta", looks)
        for winner in view.winners(
            label="etd", bootstrap=view.at_lowest_bootstrap(label)["bootstrap"]
        ):
            plain[view.name("etd")] = view.styles["etd"] | {"linewidth": 2}
            lines.append((view.sensitivity(winner), plain[view.name("etd")]))
    caption = "Emphatic TD(λ, β) for each β. β = 0 is TD(λ), and β = γ is Emphatic TD(λ)."
    return _by_parameter(view, caption, "beta", panels, looks, 4, **plain)


def gradient_pairs(view: StyledView) -> Figure | None:
    pairs = [
        (main, other)
        for main, other in _PAIRS
        if view.algorithms.get(main) == main
        and view.algorithms.get(other) == other
        and view.at_lowest_bootstrap(main)["bootstrap"]
        == view.at_lowest_bootstrap(other)["bootstrap"]
    ]
    every = _looks(view, [label for pair in pairs for label in pair], "eta")
    looks = dict(list(every.items())[1::2]) if len(every) == 8 else every
    dashed = {
        eta: look | {"linestyle": (0, (3, 1.5)), "linewidth": 1.1} for eta, look in looks.items()
    }
    panels = {
        f"{_titled(view, main)}; dashed: {view.name(other)}": (
            _lines(view, main, "eta", looks) + _lines(view, other, "eta", dashed)
        )
        for main, other in pairs
    }
    caption = "Gradient-TD methods in pairs, for several η. The second of each pair is dashed."
    return _by_parameter(view, caption, "eta", panels, looks, columns=2)


def gradient_eta(view: StyledView) -> Figure | None:
    labels = _swept(view, "eta", *view.algorithms.values())
    labels = [label for label in labels if label not in _swept(view, "reg", "tdrc")]
    looks = _looks(view, labels, "eta")
    panels = {_titled(view, label): _lines(view, label, "eta", looks) for label in labels}
    caption = "The effect of η, the ratio of the second step size to the first."
    return _by_parameter(view, caption, "eta", panels, looks, columns=2 if len(labels) == 4 else 4)


def tdrc(view: StyledView) -> Figure | None:
    labels = _swept(view, "reg", "tdrc")
    looks = _looks(view, labels, "eta")
    panels = {
        f"{_titled(view, label)}, reg = {reg:g}": _lines(view, label, "eta", looks, reg=reg)
        for label in labels
        for reg in spread(_values(view, label, "reg"), 4)
    }
    return _by_parameter(view, "TDRC for each η and regularisation.", "eta", panels, looks)


def own_parameters(view: StyledView) -> Figure | None:
    """A panel for each swept parameter of a user's rule. η has a figure already."""

    def draw(label: str, name: str, ax: Axes) -> None:
        looks = _looks(view, [label], name, most=5)
        view.draw_sensitivity(_lines(view, label, name, looks), ax)
        Figure("", [], _legend(name, looks)).add_legend(
            ax, [], loc="upper left", bbox_to_anchor=(1, 1)
        )

    panels = [
        Panel(_titled(view, label), partial(draw, label, name))
        for label, algorithm in view.algorithms.items()
        for name in view.others(view.at_lowest_bootstrap(label))
        if algorithm not in CATALOGUE and name != "eta" and len(_values(view, label, name)) > 1
    ]
    caption = f"The effect of each parameter, with the others at the winner's values. {_BARS}"
    return (
        Figure(caption, panels[:_MOST_PANELS], view.reference_legend(), 2, (4.6, 2.6))
        if panels
        else None
    )


def _waterfall_panel(view: StyledView, summaries: dict[str, Columns]) -> Panel:
    def draw(ax: Axes) -> None:
        groups = [(view.name(label), rows, view.styles[label]) for label, rows in summaries.items()]
        plots.waterfall(ax, view.scale, groups)
        view.draw_best_possible(ax)

    return Panel("", draw)


_WATERFALL = "Each dot is an instance. The percentage is of unstable ones: worse than not learning."


def waterfall(view: StyledView) -> Figure:
    panel = _waterfall_panel(view, {label: view.summary(label) for label in view.labels})
    size = 1.5 + 0.55 * len(view.labels), 4.2
    return Figure(
        f"The whole sweep. {_WATERFALL}", [panel], view.reference_legend(), panel_inches=size
    )


def full_bootstrapping(view: StyledView) -> Figure | None:
    if 0 not in view.bootstraps:
        return None
    winners = view.winners_at(0)
    curves = [(view.sensitivity(row), view.styles[row["label"]]) for row in winners]
    summaries = {
        row["label"]: matching(view.summary(row["label"]), bootstrap=row["bootstrap"])
        for row in winners
    }
    widths = 4.6, 1.2 + 0.4 * len(winners)
    figure = Figure(
        f"All algorithms at λ = 0. Left: sensitivity to the step size. Right: {_WATERFALL}",
        [view.sensitivity_panel("", curves), _waterfall_panel(view, summaries)],
        view.label_legend(list(summaries)) | view.reference_legend(),
    )
    return replace(figure, panel_inches=(sum(widths) / 2, 4.2), widths=widths)
