"""Draws error against α at a label's lowest λ, with a line for each value of a parameter."""

from functools import partial

from matplotlib.axes import Axes

from offpolicy.common.formatting import Value, spread
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.sensitivity_figures import BARS
from offpolicy.figures.style import Style, named, shades
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.best import format_setting

MOST_PANELS = 24
Looks = dict[Value, Style]


def looks_of(view: StyledView, labels: list[str], name: str, most: int = 8) -> Looks:
    """Returns a colour for each of up to `most` values that the labels try for a parameter."""
    values = {value for label in labels for value in view.outline.labels[label].at_lowest[name]}
    colours = shades(spread(sorted(values), most))
    return {v: named(format_setting({name: v}), {"color": c}) for v, c in colours.items()}


def legend_of(name: str, looks: Looks) -> dict[str, Style]:
    return {format_setting({name: value}): look for value, look in looks.items()}


def panel_title(view: StyledView, label: str) -> str:
    """Returns a panel's title: the label's name, and its lowest λ if it has λ."""
    winner = view.winners(label)[0]
    return ", ".join(
        filter(None, [view.name(label), format_setting(winner.without(*winner.tuned))])
    )


def lines_of(
    view: StyledView, label: str, name: str, looks: Looks, **fixed: Value
) -> list[plots.Line]:
    """Returns a line of error against α for each of the parameter's values in `looks`.

    Other parameters have the values in `fixed`, or else those of the winner at the lowest λ.
    """
    others = view.winners(label)[0].without("alpha") | fixed
    lines = (plots.Line(view.scores_of(label, others | {name: v}), looks[v]) for v in looks)
    return [line for line in lines if len(line.scores)]


def own_parameters(view: StyledView) -> Drawing:
    """Draws a panel for each swept parameter that has no standard meaning."""

    def draw(label: str, name: str, ax: Axes) -> None:
        looks = looks_of(view, [label], name, most=5)
        view.sensitivity_panel("", lines_of(view, label, name, looks)).draw(ax)
        beside = Drawing("", [], legend_of(name, looks))
        beside.add_legend(ax, [], loc="upper left", bbox_to_anchor=(1, 1))

    swept = view.outline.other_swept_parameters[:MOST_PANELS]
    return Drawing(
        f"The effect of each parameter, with the others at their best values. {BARS}",
        [Panel(panel_title(view, label), partial(draw, label, name)) for label, name in swept],
        view.reference_legend(),
        columns=2,
        panel_inches=(4.6, 2.6),
    )
