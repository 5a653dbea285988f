"""Figures of error against time."""

import numpy as np
from matplotlib.axes import Axes

from offpolicy.common.formatting import spread
from offpolicy.figures import plots
from offpolicy.figures.figure import Figure, Panel
from offpolicy.figures.style import GREY
from offpolicy.figures.styled_view import StyledView
from offpolicy.store.view import matching, rows_of

_PAPERS_LAMBDAS = [0, 0.5, 0.9, 1]
_BANDS = "Bands are one standard error."
_ROLE_DASHES = {"too slow": (0, (4, 1.5)), "unstable": (0, (1, 1.2))}


def learning_curves(view: StyledView) -> Figure:
    return Figure(
        f"Each algorithm's best instance, rerun on {view.rerun_runs} unseen runs. {_BANDS}",
        [view.learning_panel("", [view.best_winner(label) for label in view.labels])],
        view.learning_legend(),
        panel_inches=(7.5, 3.9),
    )


def other_measure(view: StyledView) -> Figure | None:
    others = [measure for measure in view.about["measures"] if measure != view.measure]
    if not others:
        return None
    other = StyledView(view.folder, others[0])
    return Figure(
        f"The same instances, chosen by {view.measure_name}, as {other.measure_name} sees "
        f"them. {_BANDS}",
        [other.learning_panel("", [view.best_winner(label) for label in view.labels])],
        other.learning_legend(),
        panel_inches=(7.5, 3.9),
    )


def _at(
    view: StyledView, caption: str, lambdas: list[float], inches: tuple[float, float]
) -> Figure:
    panels = [view.learning_panel(f"λ = {value:g}", view.winners_at(value)) for value in lambdas]
    return Figure(f"{caption} {_BANDS}", panels, view.learning_legend(), panel_inches=inches)


def curves_by_lambda(view: StyledView) -> Figure | None:
    if len(view.bootstraps) < 3:
        return None
    has_papers = set(_PAPERS_LAMBDAS) <= set(view.bootstraps)
    lambdas = _PAPERS_LAMBDAS if has_papers else spread(view.bootstraps, 4)
    return _at(view, "The rerun winners at several values of λ.", lambdas, (2.8, 3.0))


def bootstrapping(view: StyledView) -> Figure | None:
    if len(view.bootstraps) < 2:
        return None
    lowest = view.bootstraps[0]
    minimal = 0.9 if 0.9 in view.bootstraps[1:] else view.bootstraps[-1]
    caption = "The rerun winners with the most bootstrapping (left), and with little (right)."
    return _at(view, caption, [lowest, minimal], (4.4, 3.4))


def sample_curves(view: StyledView) -> Figure | None:
    if not view.has("statistics/samples"):
        return None
    samples, legend = rows_of(view.table("statistics/samples")), {}
    for sample in samples:
        (row,) = rows_of(matching(view.table("summary"), instance=sample["instance"]))
        name = f"{sample['role']}: {view.name(row['label'])}, {view.setting(row)}"
        legend[name] = view.styles[row["label"]] | {
            "linestyle": _ROLE_DASHES.get(sample["role"], "-")
        }

    def draw(ax: Axes) -> None:
        curves = view.curves("curves", [s["instance"] for s in samples], list(legend.values()))
        plots.learning(ax, view.curve_scale, view.steps, curves)

    caption = f"A few instances of the sweep, to show the range of what can happen. {_BANDS}"
    return Figure(caption, [Panel("", draw)], legend)


def rerun(view: StyledView) -> Figure:
    """The paper's example is GTD(0), chosen by its final error."""
    label = "gtd" if "gtd" in view.labels else view.labels[0]
    winner = view.winners("final", label=label)[0]
    looks = {"sweep": {"color": GREY}, "rerun": view.styles[label]}

    def example(ax: Axes) -> None:
        curves = [
            view.curves(table, [winner["instance"]], [look])[0]
            for table, look in zip(("curves", "rerun/curves"), looks.values(), strict=True)
        ]
        plots.learning(ax, view.curve_scale, view.steps, curves)

    def everyone(ax: Axes) -> None:
        ceiling = view.scale.ceiling
        best = matching(view.table("best"), criterion="auc")
        reach = np.concatenate([best["sweep_auc_mean"], best["rerun_auc_mean"]]).max()
        scale = plots.Scale(
            f"mean {view.measure_name} in the rerun", min(ceiling, 1.15 * reach) or 1
        )
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        for own in view.labels:
            rows, colour = matching(best, label=own), view.styles[own]["color"]
            x, y = np.minimum(rows["sweep_auc_mean"], scale.ceiling), rows["rerun_auc_mean"]
            ax.plot(x, np.where(y <= scale.ceiling, y, np.nan), "o", markersize=3, color=colour)
            plots.mark_outliers(ax, scale, x, y, colour)
        ax.set(xlim=(0, scale.ceiling), xlabel=f"mean {view.measure_name} in the sweep")
        scale.apply(ax)

    title = f"{view.name(label)}: {view.setting(winner)}"
    return Figure(
        "The runs that chose a winner, against its rerun. Right: every winner, in its algorithm's "
        "colour. All share one set of runs, so luck moves them together.",
        [Panel(title, example), Panel("all winners", everyone)],
        looks,
        panel_inches=(4.0, 3.2),
    )
