"""Figures that compare the winners, and explain their errors."""

import numpy as np
from matplotlib.axes import Axes

from offpolicy.figures import plots
from offpolicy.figures.figure import Figure, Panel
from offpolicy.figures.style import BLACK, Style
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.view import matching, rows_of

_AT_BEST: Style = {"marker": "o", "linestyle": "none", "markersize": 5}
_AT_WORST: Style = _AT_BEST | {"markerfacecolor": "white"}
_UNSTABLE: Style = {"marker": "s", "linestyle": "none", "markersize": 5, "markerfacecolor": "none"}


def ranking(view: StyledView) -> Figure | None:
    if not view.has("statistics/tiers"):
        return None
    ranked, scale = view.ranking(), view.scale
    looks = {"at its best λ": _AT_BEST} | (
        {"at its worst λ": _AT_WORST} if len(view.bootstraps) > 1 else {}
    )

    def draw(ax: Axes) -> None:
        highest = 0.0
        for position, row in enumerate(ranked):
            colour = view.styles[row["label"]]["color"]
            for worst, look in enumerate(looks.values()):
                found = view.statistics(view.best_winner(row["label"], worst=bool(worst)))
                x = position + 0.24 * (worst - (len(looks) - 1) / 2)
                plots.mark_outliers(ax, scale, np.array([x]), np.array([found["mean"]]), colour)
                highest = np.nanmax([highest, found["mean"], found["high"]])
                if found["mean"] <= scale.ceiling:
                    ax.plot([x, x], [found["low"], found["high"]], color=colour, linewidth=1.2)
                    ax.plot(x, found["mean"], color=colour, **look)
            if not position or row["tier"] != ranked[position - 1]["tier"]:
                ax.text(
                    position - 0.45,
                    1.03,
                    f"tier {row['tier']}",
                    transform=ax.get_xaxis_transform(),
                    fontsize=8,
                )
                if position:
                    ax.axvline(position - 0.5, color="#DDDDDD", linewidth=0.8, zorder=0)
        plots.name_categories(ax, [view.name(row["label"]) for row in ranked])
        plots.Scale(scale.name, min(scale.ceiling, 1.1 * highest) or 1).apply(ax, "mean ")
        view.draw_best_possible(ax, rerun=True)

    return Figure(
        "The rerun winners, with 95% bootstrap intervals.",
        [Panel("", draw)],
        {name: look | {"color": BLACK} for name, look in looks.items()} | view.reference_legend(),
        panel_inches=(1.5 + 0.55 * len(ranked), 3.9),
    )


def fixed_points(view: StyledView) -> Figure | None:
    if not view.has("rerun/exact") or len(view.bootstraps) < 2:
        return None
    exact = view.table("rerun/exact")
    unstable = np.ma.filled(~exact["stable"], False)
    finals = view.table("best")["rerun_final_mean"]
    highest = np.nanmax(
        [
            *finals,
            *(view.exact("fixed_point_error", True, instance=i) for i in set(exact["instance"])),
        ]
    )
    scale = plots.Scale(view.measure_name, min(view.scale.ceiling, 1.2 * highest) or 1)

    def draw(ax: Axes, solved: bool) -> None:
        for label in view.labels:
            rows, look = (
                matching(view.table("best"), label=label, criterion="final"),
                view.styles[label],
            )
            x, mean, stderr = (
                rows["bootstrap"],
                rows["rerun_final_mean"],
                rows["rerun_final_stderr"],
            )
            if solved:
                ids = [row["instance"] for row in rows_of(rows)]
                mean = np.array([view.exact("fixed_point_error", True, instance=i) for i in ids])
                stderr, repels = np.full(len(x), np.nan), np.isin(ids, exact["instance"][unstable])
                ax.plot(x[repels], mean[repels], color=look["color"], **_UNSTABLE)
            if np.isnan(x[0]):
                x, mean, stderr = np.array([0.0, 1.0]), mean.repeat(2), stderr.repeat(2)
            plots.errors_against(ax, scale, x, mean, stderr, **look)
        view.draw_best_possible(ax, rerun=True)
        ax.set(xlim=(-0.03, 1.03), xlabel="λ or ζ")
        scale.apply(ax)

    marks = {"unstable in some run": _UNSTABLE | {"color": BLACK}} if unstable.any() else {}
    return Figure(
        "Bias, and the rest. Left: the error of each fixed point, solved from the MDP. Right: the "
        "winners' final error. What it adds is slow learning or noise. It can be lower where "
        "learning stops short of the fixed point, or a large step size moves it.",
        [
            Panel("fixed point", lambda ax: draw(ax, True)),
            Panel("end of the rerun", lambda ax: draw(ax, False)),
        ],
        view.label_legend() | view.reference_legend() | marks,
        panel_inches=(4.4, 3.4),
    )
