"""Figures of error against time."""

import numpy as np
from matplotlib.axes import Axes

from offpolicy.common.formatting import spread
from offpolicy.figures import plots
from offpolicy.figures.canvas import Canvas
from offpolicy.figures.design import Design, Panel
from offpolicy.figures.style import GREY
from offpolicy.store.view import matching, rows_of

_PAPERS_LAMBDAS = [0, 0.5, 0.9, 1]
_BANDS = "Bands are one standard error."
_ROLE_DASHES = {"too slow": (0, (4, 1.5)), "unstable": (0, (1, 1.2))}


def learning_curves(canvas: Canvas) -> Design:
    return Design(
        f"Each algorithm's best instance, rerun on {canvas.rerun_runs} unseen runs. {_BANDS}",
        [canvas.learning_panel("", [canvas.champion(label) for label in canvas.labels])],
        canvas.learning_legend(),
        panel_inches=(7.5, 3.9),
    )


def other_measure(canvas: Canvas) -> Design | None:
    others = [measure for measure in canvas.about["measures"] if measure != canvas.measure]
    if not others:
        return None
    other = Canvas(canvas.folder, others[0])
    return Design(
        f"The same instances, chosen by {canvas.measure_name}, as {other.measure_name} sees "
        f"them. {_BANDS}",
        [other.learning_panel("", [canvas.champion(label) for label in canvas.labels])],
        other.learning_legend(),
        panel_inches=(7.5, 3.9),
    )


def _at(canvas: Canvas, caption: str, lambdas: list[float], inches: tuple[float, float]) -> Design:
    panels = [
        canvas.learning_panel(f"λ = {value:g}", canvas.winners_at(value)) for value in lambdas
    ]
    return Design(f"{caption} {_BANDS}", panels, canvas.learning_legend(), panel_inches=inches)


def curves_by_lambda(canvas: Canvas) -> Design | None:
    if len(canvas.bootstraps) < 3:
        return None
    has_papers = set(_PAPERS_LAMBDAS) <= set(canvas.bootstraps)
    lambdas = _PAPERS_LAMBDAS if has_papers else spread(canvas.bootstraps, 4)
    return _at(canvas, "The rerun winners at several values of λ.", lambdas, (2.8, 3.0))


def bootstrapping(canvas: Canvas) -> Design | None:
    if len(canvas.bootstraps) < 2:
        return None
    lowest = canvas.bootstraps[0]
    minimal = 0.9 if 0.9 in canvas.bootstraps[1:] else canvas.bootstraps[-1]
    caption = "The rerun winners with the most bootstrapping (left), and with little (right)."
    return _at(canvas, caption, [lowest, minimal], (4.4, 3.4))


def sample_curves(canvas: Canvas) -> Design | None:
    if not canvas.has("statistics/samples"):
        return None
    samples, legend = rows_of(canvas.table("statistics/samples")), {}
    for sample in samples:
        (row,) = rows_of(matching(canvas.table("summary"), instance=sample["instance"]))
        name = f"{sample['role']}: {canvas.name(row['label'])}, {canvas.setting(row)}"
        legend[name] = canvas.styles[row["label"]] | {
            "linestyle": _ROLE_DASHES.get(sample["role"], "-")
        }

    def draw(ax: Axes) -> None:
        curves = canvas.curves("curves", [s["instance"] for s in samples], list(legend.values()))
        plots.learning(ax, canvas.curve_scale, canvas.steps, curves)

    caption = f"A few instances of the sweep, to show the range of what can happen. {_BANDS}"
    return Design(caption, [Panel("", draw)], legend)


def rerun(canvas: Canvas) -> Design:
    """The paper's example is GTD(0), chosen by its final error."""
    label = "gtd" if "gtd" in canvas.labels else canvas.labels[0]
    winner = canvas.winners("final", label=label)[0]
    looks = {"sweep": {"color": GREY}, "rerun": canvas.styles[label]}

    def example(ax: Axes) -> None:
        curves = [
            canvas.curves(table, [winner["instance"]], [look])[0]
            for table, look in zip(("curves", "rerun/curves"), looks.values(), strict=True)
        ]
        plots.learning(ax, canvas.curve_scale, canvas.steps, curves)

    def everyone(ax: Axes) -> None:
        ceiling = canvas.scale.ceiling
        best = matching(canvas.table("best"), criterion="auc")
        reach = np.concatenate([best["sweep_auc_mean"], best["rerun_auc_mean"]]).max()
        scale = plots.Scale(
            f"mean {canvas.measure_name} in the rerun", min(ceiling, 1.15 * reach) or 1
        )
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.7)
        for own in canvas.labels:
            rows, colour = matching(best, label=own), canvas.styles[own]["color"]
            x, y = np.minimum(rows["sweep_auc_mean"], scale.ceiling), rows["rerun_auc_mean"]
            ax.plot(x, np.where(y <= scale.ceiling, y, np.nan), "o", markersize=3, color=colour)
            plots.mark_outliers(ax, scale, x, y, colour)
        ax.set(xlim=(0, scale.ceiling), xlabel=f"mean {canvas.measure_name} in the sweep")
        scale.apply(ax)

    title = f"{canvas.name(label)}: {canvas.setting(winner)}"
    return Design(
        "The runs that chose a winner, against its rerun. Right: every winner, in its algorithm's "
        "colour. All share one set of runs, so luck moves them together.",
        [Panel(title, example), Panel("all winners", everyone)],
        looks,
        panel_inches=(4.0, 3.2),
    )
