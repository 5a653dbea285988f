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
from offpolicy.figures.canvas import Canvas
from offpolicy.figures.design import Design, Panel
from offpolicy.figures.style import BLACK, BLUE, GREY, RED, Style, shades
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


def sensitivity(canvas: Canvas) -> Design:
    def draw(winners: list[Row], ax: Axes) -> None:
        looks = [_bootstrap_style(row["bootstrap"])[1] for row in winners]
        canvas.draw_sensitivity(list(zip(map(canvas.sensitivity, winners), looks, strict=True)), ax)
        for row, look in zip(winners, looks, strict=True):
            if row["bootstrap"] in (0, 1):
                level = canvas.exact("fixed_point_error", instance=row["instance"])
                ax.axhline(level, color=look["color"], **plots.FIXED_POINT)

    legend: dict[str, Style] = {}
    panels, previous = [], ""
    for label, algorithm in canvas.algorithms.items():
        winners = spread(canvas.winners(label=label), _MOST_LINES)
        legend |= dict(_bootstrap_style(row["bootstrap"]) for row in winners)
        family = _FAMILIES[CATALOGUE[algorithm].family] if algorithm in CATALOGUE else "Own rules"
        heading = family if family != previous and len(canvas.labels) > 6 else ""
        panels.append(Panel(canvas.title(label), partial(draw, winners), heading))
        previous = family
    if not np.isnan(canvas.table("best")["zeta"]).all():
        legend = dict(sorted(legend.items()))
    else:
        legend = {name.replace(" or ζ", ""): look for name, look in sorted(legend.items())}
    if (
        canvas.has("exact")
        and {0, 1} & set(canvas.bootstraps)
        and set(canvas.algorithms.values()) & set(CATALOGUE)
    ):
        legend["fixed point"] = plots.FIXED_POINT | {"color": BLACK}
    return Design(
        f"Mean {canvas.measure_name} over all steps against the step size, with a line for each "
        f"λ. Other parameters are those of that λ's winner. {_BARS}",
        panels,
        legend | canvas.reference_legend(),
        columns=3 if len(panels) in (5, 6) else 4 if len(panels) <= 20 else 6,
    )


def _values(canvas: Canvas, label: str, name: str) -> list[float]:
    winner = canvas.at_lowest_bootstrap(label)
    values = canvas.summary(label, bootstrap=winner["bootstrap"])[name]
    return np.unique(values[~np.isnan(values)]).tolist()


def _swept(canvas: Canvas, name: str, *algorithms: str) -> list[str]:
    return [
        label
        for label, algorithm in canvas.algorithms.items()
        if algorithm in algorithms and len(_values(canvas, label, name)) > 1
    ]


def _lines(
    canvas: Canvas, label: str, name: str, looks: dict[float, Style], **fixed: float
) -> list[tuple[Columns, Style]]:
    """A curve for each value of one parameter, at the lowest λ. The rest are the winner's."""
    winner = canvas.at_lowest_bootstrap(label) | fixed
    curves = [(canvas.sensitivity(winner | {name: value}), look) for value, look in looks.items()]
    return [(curve, look) for curve, look in curves if len(curve["alpha"])]


def _looks(canvas: Canvas, labels: list[str], name: str, most: int = 8) -> dict[float, Style]:
    values = sorted({value for label in labels for value in _values(canvas, label, name)})
    return {value: {"color": colour} for value, colour in shades(spread(values, most)).items()}


def _legend(name: str, looks: dict[float, Style]) -> dict[str, Style]:
    return {f"{SYMBOLS.get(name, name)} = {format_value(v)}": look for v, look in looks.items()}


def _titled(canvas: Canvas, label: str) -> str:
    winner = canvas.at_lowest_bootstrap(label)
    held = canvas.setting(winner, omit=("alpha", *canvas.others(winner)))
    return canvas.name(label) + (f", {held}" if held else "")


def _by_parameter(
    canvas: Canvas,
    caption: str,
    name: str,
    panels: dict[str, list[tuple[Columns, Style]]],
    looks: dict[float, Style],
    columns: int = 4,
    **more: Style,
) -> Design | None:
    drawn = [canvas.sensitivity_panel(title, lines) for title, lines in panels.items() if lines]
    legend = _legend(name, looks) | more | canvas.reference_legend()
    inches = (2.7, 2.3) if columns > 2 else (3.7, 2.7)
    return (
        Design(f"{caption} {_BARS}", drawn[:_MOST_PANELS], legend, columns, inches)
        if drawn
        else None
    )


def emphatic_beta(canvas: Canvas) -> Design | None:
    labels = _swept(canvas, "beta", "etd_beta")
    looks, panels, plain = _looks(canvas, labels, "beta"), {}, {}
    for label in labels:
        lines = panels[_titled(canvas, label)] = _lines(canvas, label, "beta", looks)
        for winner in canvas.winners(
            label="etd", bootstrap=canvas.at_lowest_bootstrap(label)["bootstrap"]
        ):
            plain[canvas.name("etd")] = canvas.styles["etd"] | {"linewidth": 2}
            lines.append((canvas.sensitivity(winner), plain[canvas.name("etd")]))
    caption = "Emphatic TD(λ, β) for each β. β = 0 is TD(λ), and β = γ is Emphatic TD(λ)."
    return _by_parameter(canvas, caption, "beta", panels, looks, 4, **plain)


def gradient_pairs(canvas: Canvas) -> Design | None:
    pairs = [
        (main, other)
        for main, other in _PAIRS
        if canvas.algorithms.get(main) == main
        and canvas.algorithms.get(other) == other
        and canvas.at_lowest_bootstrap(main)["bootstrap"]
        == canvas.at_lowest_bootstrap(other)["bootstrap"]
    ]
    every = _looks(canvas, [label for pair in pairs for label in pair], "eta")
    looks = dict(list(every.items())[1::2]) if len(every) == 8 else every
    dashed = {
        eta: look | {"linestyle": (0, (3, 1.5)), "linewidth": 1.1} for eta, look in looks.items()
    }
    panels = {
        f"{_titled(canvas, main)}; dashed: {canvas.name(other)}": (
            _lines(canvas, main, "eta", looks) + _lines(canvas, other, "eta", dashed)
        )
        for main, other in pairs
    }
    caption = "Gradient-TD methods in pairs, for several η. The second of each pair is dashed."
    return _by_parameter(canvas, caption, "eta", panels, looks, columns=2)


def gradient_eta(canvas: Canvas) -> Design | None:
    labels = _swept(canvas, "eta", *canvas.algorithms.values())
    labels = [label for label in labels if label not in _swept(canvas, "reg", "tdrc")]
    looks = _looks(canvas, labels, "eta")
    panels = {_titled(canvas, label): _lines(canvas, label, "eta", looks) for label in labels}
    caption = "The effect of η, the ratio of the second step size to the first."
    return _by_parameter(
        canvas, caption, "eta", panels, looks, columns=2 if len(labels) == 4 else 4
    )


def tdrc(canvas: Canvas) -> Design | None:
    labels = _swept(canvas, "reg", "tdrc")
    looks = _looks(canvas, labels, "eta")
    panels = {
        f"{_titled(canvas, label)}, reg = {reg:g}": _lines(canvas, label, "eta", looks, reg=reg)
        for label in labels
        for reg in spread(_values(canvas, label, "reg"), 4)
    }
    return _by_parameter(canvas, "TDRC for each η and regularisation.", "eta", panels, looks)


def own_parameters(canvas: Canvas) -> Design | None:
    """A panel for each swept parameter of a user's rule. η has a figure already."""

    def draw(label: str, name: str, ax: Axes) -> None:
        looks = _looks(canvas, [label], name, most=5)
        canvas.draw_sensitivity(_lines(canvas, label, name, looks), ax)
        Design("", [], _legend(name, looks)).add_legend(
            ax, [], loc="upper left", bbox_to_anchor=(1, 1)
        )

    panels = [
        Panel(_titled(canvas, label), partial(draw, label, name))
        for label, algorithm in canvas.algorithms.items()
        for name in canvas.others(canvas.at_lowest_bootstrap(label))
        if algorithm not in CATALOGUE and name != "eta" and len(_values(canvas, label, name)) > 1
    ]
    caption = f"The effect of each parameter, with the others at the winner's values. {_BARS}"
    return (
        Design(caption, panels[:_MOST_PANELS], canvas.reference_legend(), 2, (4.6, 2.6))
        if panels
        else None
    )


def _waterfall_panel(canvas: Canvas, summaries: dict[str, Columns]) -> Panel:
    def draw(ax: Axes) -> None:
        groups = [
            (canvas.name(label), rows, canvas.styles[label]) for label, rows in summaries.items()
        ]
        plots.waterfall(ax, canvas.scale, groups)
        canvas.draw_best_possible(ax)

    return Panel("", draw)


_WATERFALL = "Each dot is an instance. The percentage is of unstable ones: worse than not learning."


def waterfall(canvas: Canvas) -> Design:
    panel = _waterfall_panel(canvas, {label: canvas.summary(label) for label in canvas.labels})
    size = 1.5 + 0.55 * len(canvas.labels), 4.2
    return Design(
        f"The whole sweep. {_WATERFALL}", [panel], canvas.reference_legend(), panel_inches=size
    )


def full_bootstrapping(canvas: Canvas) -> Design | None:
    if 0 not in canvas.bootstraps:
        return None
    winners = canvas.winners_at(0)
    curves = [(canvas.sensitivity(row), canvas.styles[row["label"]]) for row in winners]
    summaries = {
        row["label"]: matching(canvas.summary(row["label"]), bootstrap=row["bootstrap"])
        for row in winners
    }
    widths = 4.6, 1.2 + 0.4 * len(winners)
    design = Design(
        f"All algorithms at λ = 0. Left: sensitivity to the step size. Right: {_WATERFALL}",
        [canvas.sensitivity_panel("", curves), _waterfall_panel(canvas, summaries)],
        canvas.label_legend(list(summaries)) | canvas.reference_legend(),
    )
    return replace(design, panel_inches=(sum(widths) / 2, 4.2), widths=widths)
