"""Draws the paper's closer looks at λ = 0, for any study that sweeps the same parameters."""

from offpolicy.common.formatting import spread
from offpolicy.figures import plots, selection_figures
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.parameter_figures import (
    MOST_PANELS,
    legend_of,
    lines_of,
    looks_of,
    panel_title,
)
from offpolicy.figures.sensitivity_figures import BARS
from offpolicy.figures.style import Style
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.collision import swept_labels

_DASHED: Style = {"linestyle": (0, (3, 1.5)), "linewidth": 1.1}


def _figure(
    view: StyledView,
    caption: str,
    panels: dict[str, list[plots.Line]],
    legend: dict[str, Style],
    columns: int = 4,
) -> Drawing:
    """Returns a drawing of error against α, with a panel for each title and its lines."""
    drawn = [view.sensitivity_panel(title, lines) for title, lines in panels.items()]
    inches = (2.7, 2.3) if columns > 2 else (3.7, 2.7)
    legend = legend | view.reference_legend()
    return Drawing(f"{caption} {BARS}", drawn[:MOST_PANELS], legend, columns, inches)


def emphatic_beta(view: StyledView) -> Drawing:
    """Draws the sensitivity of Emphatic TD(λ, β) for each β, beside plain Emphatic TD."""
    labels = swept_labels.beta_labels(view.outline)
    looks = looks_of(view, labels, "beta")
    panels, legend = {}, legend_of("beta", looks)
    for label in labels:
        lines = panels[panel_title(view, label)] = lines_of(view, label, "beta", looks)
        for winner in view.winners_at(view.winners(label)[0].lambda_):
            if winner.label == "etd":
                look = legend[view.name("etd")] = view.styles["etd"] | {"linewidth": 2}
                lines.append(plots.Line(view.sensitivity(winner), look))
    caption = "Emphatic TD(λ, β) for each β. β = 0 is TD(λ), and β = γ is Emphatic TD(λ)."
    return _figure(view, caption, panels, legend)


def gradient_pairs(view: StyledView) -> Drawing:
    """Draws the sensitivity of two Gradient-TD methods in each panel, for several η."""
    pairs = swept_labels.gradient_pairs(view.outline)
    every = looks_of(view, [label for pair in pairs for label in pair], "eta")
    looks = dict(list(every.items())[1::2]) if len(every) == 8 else every
    dashed = {
        eta: look | _DASHED | {"label": f"{look['label']}, dashed"} for eta, look in looks.items()
    }
    panels = {
        f"{panel_title(view, main)}; dashed: {view.name(other)}": (
            lines_of(view, main, "eta", looks) + lines_of(view, other, "eta", dashed)
        )
        for main, other in pairs
    }
    caption = "Gradient-TD methods in pairs, for several η. The second of each pair is dashed."
    return _figure(view, caption, panels, legend_of("eta", looks), columns=2)


def gradient_eta(view: StyledView) -> Drawing:
    """Draws the sensitivity of each label that sweeps η, with a line for each value."""
    labels = swept_labels.eta_labels(view.outline)
    looks = looks_of(view, labels, "eta")
    panels = {panel_title(view, label): lines_of(view, label, "eta", looks) for label in labels}
    caption = "The effect of η, the ratio of the second step size to the first."
    return _figure(view, caption, panels, legend_of("eta", looks), 2 if len(labels) == 4 else 4)


def tdrc(view: StyledView) -> Drawing:
    """Draws TDRC's sensitivity, with a panel for each regularisation and a line for each η."""
    labels = swept_labels.reg_labels(view.outline)
    looks = looks_of(view, labels, "eta")
    panels = {
        f"{panel_title(view, label)}, reg = {reg:g}": lines_of(view, label, "eta", looks, reg=reg)
        for label in labels
        for reg in spread(view.outline.labels[label].at_lowest["reg"], 4)
    }
    return _figure(view, "TDRC for each η and regularisation.", panels, legend_of("eta", looks))


def rerun(view: StyledView) -> Drawing:
    """Draws the general figure `rerun` with the paper's example, which is GTD(0)."""
    return selection_figures.rerun(view, "gtd")
