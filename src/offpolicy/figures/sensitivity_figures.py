"""Draws the figures of the whole sweep: error against α, and every instance as a dot."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.formatting import spread
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.style import BLACK, BLUE, GREY, RED, Style, named
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.best import Winner

BARS = "Bars are one standard error."
_FAMILIES = {
    "emphatic": "Emphatic-TD",
    "gradient": "TD and Gradient-TD",
    "variable λ": "Variable-λ",
}
_MOST_LINES = 24
_WATERFALL = "Each dot is an instance. The percentage is of unstable ones: worse than not learning."


def _lambda_style(symbol: str, value: float | None) -> Style:
    """Returns the look of a line at this λ, which a reader knows by `symbol`."""
    if value is None:
        return named("no λ", {"color": BLACK})
    if value in (0, 1):
        return named(f"{symbol} = {value:g}", {"color": BLUE if value else RED, "zorder": 3})
    return named(f"{symbol} between 0 and 1", {"color": GREY, "linewidth": 0.8})


def _family(algorithm: str) -> str:
    """Returns the heading under which an algorithm's panel is grouped."""
    family = CATALOGUE[algorithm].family if algorithm in CATALOGUE else "own rules"
    return _FAMILIES.get(family, family.capitalize())


def sensitivity(view: StyledView) -> Drawing:
    """Draws error against α, with a panel for each label and a line for each λ."""
    symbol = "λ or ζ" if any(winner.lambda_name == "zeta" for winner in view.winners()) else "λ"
    limits = view.exact("fixed_point_error")
    at_the_ends = [w.id for w in view.winners() if w.lambda_ in (0, 1)]
    limits = limits[limits.index.isin(at_the_ends) & (limits >= view.scale.floor)]

    def draw(winners: list[Winner], ax: Axes) -> None:
        looks = [_lambda_style(symbol, winner.lambda_) for winner in winners]
        lines = list(map(plots.Line, map(view.sensitivity, winners), looks))
        view.sensitivity_panel("", lines).draw(ax)
        for winner, look in zip(winners, looks, strict=True):
            if winner.id in limits.index:
                ax.axhline(limits[winner.id], color=look["color"], **plots.FIXED_POINT)

    legend: dict[str, Style] = {}
    panels, previous = [], ""
    has_headings = len(view.labels) > 6 and view.choice.labels is None
    for label in view.labels:
        winners = spread(view.winners(label), _MOST_LINES)
        looks = [_lambda_style(symbol, winner.lambda_) for winner in winners]
        legend |= {look["label"]: look for look in looks}
        family = _family(view.algorithms[label])
        heading = family if family != previous and has_headings else ""
        panels.append(Panel(view.full_name(label), partial(draw, winners), heading))
        previous = family
    legend = dict(sorted(legend.items()))
    if len(limits):
        legend["fixed point"] = plots.FIXED_POINT | {"color": BLACK}
    return Drawing(
        f"The sweep's {view.error_name} against α, with a line for each λ. Other "
        f"parameters are at their best for that λ. {BARS}",
        panels,
        legend | view.reference_legend(),
        columns=3 if len(panels) in (5, 6) else 4 if len(panels) <= 20 else 6,
    )


def _waterfall_panel(view: StyledView, by_label: dict[str, pd.DataFrame]) -> Panel:
    """Returns a panel with a column of dots for each label, under its share of unstable ones."""

    def draw(ax: Axes) -> None:
        for position, (label, scores) in enumerate(by_label.items()):
            plots.dots(
                ax, view.scale, position, scores["error"].to_numpy(), view.point_style(label)
            )
            plots.head_category(ax, position, f"{scores['unstable'].mean():.0%}")
        plots.name_categories(ax, view.names(by_label))
        plots.apply_scale(ax, view.scale)
        view.draw_references(ax)

    return Panel("", draw)


def waterfall(view: StyledView) -> Drawing:
    """Draws the error of every instance of the sweep as a dot."""
    return Drawing(
        f"The whole sweep. {_WATERFALL}",
        [_waterfall_panel(view, {label: view.scores_of(label) for label in view.labels})],
        view.reference_legend(),
        panel_inches=(1.5 + 0.55 * len(view.labels), 4.2),
    )


def full_bootstrapping(view: StyledView) -> Drawing:
    """Draws the sensitivity to α and the waterfall of all labels at λ = 0."""
    winners = view.winners_beside(0)
    lines = [plots.Line(view.sensitivity(w), view.styles[w.label]) for w in winners]
    by_label = {winner.label: view.rivals(winner) for winner in winners}
    widths = 4.6, 1.2 + 0.4 * len(winners)
    return Drawing(
        f"All algorithms at λ = 0. Left: sensitivity to α. {BARS} Right: {_WATERFALL}",
        [view.sensitivity_panel("", lines), _waterfall_panel(view, by_label)],
        view.label_legend(by_label) | view.reference_legend(),
        panel_inches=(sum(widths) / 2, 4.2),
        widths=widths,
    )
