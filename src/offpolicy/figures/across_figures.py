"""Draws the figures of a comparison across tasks."""

from collections import defaultdict
from functools import partial

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from offpolicy.common.formatting import spread
from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.scales import Scale, fitted
from offpolicy.figures.style import BLACK, GREY, Style, shortened
from offpolicy.figures.styled_view import StyledComparison
from offpolicy.store.across_tables import FamilyMember
from offpolicy.store.columns import error_name

_HIGHEST_RATIO = 16
_MOST_PANELS = 12
_MOST_NUMBERED = 20
_DOT: Style = {"marker": "o", "linestyle": "none", "markersize": 5}
_UNSTABLE: Style = _DOT | {"markerfacecolor": "white"}
_OVER_RUNS: Style = {"linewidth": 4, "alpha": 0.55, "solid_capstyle": "butt"}
_OVER_TASKS: Style = {"linewidth": 0.9}
_FAILS = "does not learn on some task"
_NO_RANKING = "no label is on all tasks, or nothing learned"


def _ratio_axis(ax: Axes, name: str, ratios: list[float]) -> Scale:
    """Gives the axes a logarithmic scale that holds the ratios and 1, and returns that scale."""
    highest = min(np.nanmax([1, *ratios]), _HIGHEST_RATIO)
    scale = Scale(name, max(1.15 * highest, 1.3), min(np.nanmin([1, *ratios]), 1) / 1.08, log=True)
    plots.apply_scale(ax, scale)
    ticks = [1.1, 1.25, 1.5, 2] if highest < 2 else [1.5, 2, 3, 4] if highest < 5 else [2, 4, 8, 16]
    ax.yaxis.set_major_locator(ticker.FixedLocator([0.25, 0.5, 1, *ticks]))
    ax.axhline(1, color=GREY, linewidth=0.7, zorder=0)
    return scale


def _point(
    ax: Axes, scale: Scale, x: float, y: float, stderr: float = np.nan, **look: object
) -> None:
    plots.errors_against(ax, scale, np.array([x]), np.array([y]), np.array([stderr]), **look)


def _dot(failures: int) -> Style:
    return _UNSTABLE if failures else _DOT


def _panel_inches(labels: int) -> tuple[float, float]:
    """Returns the size in inches of a panel with a column for each of so many labels."""
    return 1.3 + 0.42 * labels, 3.4


def aggregate(view: StyledComparison) -> Drawing:
    """Draws each ranked label's overall error, with its intervals."""
    rows = view.chosen(view.ranking)

    def draw(ax: Axes) -> None:
        ends = [end for row in rows for end in (row.relative, row.runs_high, row.high)]
        scale = _ratio_axis(ax, "error ÷ each task's lowest", ends)
        for x, row in enumerate(rows):
            colour: Style = {"color": view.colour(row.label)}
            ax.plot([x, x], [row.low, row.high], **_OVER_TASKS | colour)
            ax.plot([x, x], [row.runs_low, row.runs_high], **_OVER_RUNS | colour)
            _point(ax, scale, x, row.relative, **_dot(row.failures) | view.point_style(row.label))
        plots.name_categories(ax, view.names([row.label for row in rows]))
        if not rows:
            plots.note(ax, _NO_RANKING)
        elif np.isnan(rows[0].runs_low):
            plots.note(ax, "a task has too few runs for intervals")

    marks = {"over runs": _OVER_RUNS}
    if len(view.counted) > 1:
        marks["over runs and tasks"] = _OVER_TASKS
    if any(row.failures for row in rows):
        marks[_FAILS] = _UNSTABLE
    return Drawing(
        "The overall error, with 95% intervals. A thick bar is for these very tasks. A thin one "
        "takes them as a random sample of others.",
        [Panel("", draw)],
        {name: look | {"color": BLACK} for name, look in marks.items()},
        panel_inches=_panel_inches(len(rows)),
    )


def comparison(view: StyledComparison) -> Drawing:
    """Draws each label's relative error, with a panel for each task or, for many, a dot."""
    table, labels = view.table.copy(), view.in_order(view.ordered_labels)
    # Beside an error of 0 the ratio is infinite, and yet nothing diverged.
    table.loc[np.isfinite(table["error"]), "relative"] = table["relative"].clip(upper=1e300)

    def one_task(rows: pd.DataFrame, ax: Axes) -> None:
        tops = rows["relative"] + rows["relative_stderr"].fillna(0)
        scale = _ratio_axis(ax, "error ÷ lowest", list(tops))
        for row in rows.itertuples():
            look = _dot(row.unstable) | view.point_style(row.label)
            _point(ax, scale, labels.index(row.label), row.relative, row.relative_stderr, **look)
        plots.name_categories(ax, view.names(labels))

    def all_tasks(ax: Axes) -> None:
        scale = _ratio_axis(ax, "error ÷ lowest", list(table["relative"]))
        for label, rows in table.groupby("label"):
            ratios = rows["relative"].to_numpy()
            plots.dots(ax, scale, labels.index(label), ratios, view.point_style(label))
        plots.name_categories(ax, view.names(labels))

    caption = "Each algorithm's rerun error at its best λ, as a multiple of the lowest on its task."
    by_study = dict(list(table.groupby("study", sort=False)))
    if len(by_study) > _MOST_PANELS:
        panels = [Panel("", all_tasks)]
        return Drawing(
            f"{caption} A dot is a task.", panels, panel_inches=_panel_inches(len(labels))
        )
    studies = [task.study for task in view.tasks] or list(by_study)
    studies = [study for study in studies if study in by_study]
    return Drawing(
        f"{caption} Bars are one standard error.",
        [Panel(study, partial(one_task, by_study[study])) for study in studies],
        {"worse than not learning": _UNSTABLE | {"color": GREY}} if table["unstable"].any() else {},
        columns=3,
        panel_inches=(max(3.0, 1.2 + 0.25 * len(labels)), 3.0),
    )


def families(view: StyledComparison) -> Drawing:
    """Draws error against the parameter that varies, with a panel for each family of tasks."""

    def draw(members: list[FamilyMember], ax: Axes) -> None:
        texts = pd.Series({member.study: member.value for member in members})
        places, categories = pd.to_numeric(texts, errors="coerce"), list(texts.unique())
        if named := places.isna().any():
            places = texts.map(categories.index)
        rows = view.table[view.table["study"].isin(texts.index)]
        rows = rows.assign(place=rows["study"].map(places).astype(float))
        task = next(task for task in view.tasks if task.study == members[0].study)
        shown = rows if rows["unstable"].all() else rows[~rows["unstable"]]
        scale = fitted(error_name(task.measure, task.criterion), shown["error"])
        for label, label_rows in rows.groupby("label", sort=False):
            by_place = label_rows.groupby("place")
            error, stderr = by_place["error"].median(), by_place["stderr"].first()
            bars = stderr.where(by_place.size() == 1).to_numpy()
            look = view.styles[label] | {"marker": "o", "markersize": 3}
            plots.errors_against(ax, scale, error.index.to_numpy(), error.to_numpy(), bars, **look)
        plots.apply_scale(ax, scale)
        if named:
            plots.name_categories(ax, list(map(shortened, categories)))
        elif len(categories) <= 6:
            ax.set_xticks(places.unique(), categories)
        ax.set_xlabel(members[0].parameter)

    groups = defaultdict(list)
    for member in view.members:
        groups[member.family, member.parameter].append(member)
    shown = spread(list(groups.values()), _MOST_PANELS)
    studies = {member.study for member in view.members}
    caption = (
        "Error against a parameter of the task, with each algorithm tuned at each value. Bars are "
        "one standard error. Tasks that differ only in their seed show as their median."
    )
    if len(shown) < len(groups):
        caption += f" These are {len(shown)} of {len(groups)} families."
    return Drawing(
        caption,
        [Panel(members[0].family, partial(draw, members)) for members in shown],
        view.label_legend(list(view.table["label"][view.table["study"].isin(studies)].unique())),
        columns=3,
        panel_inches=(3.6, 3.0),
    )


def improvement(view: StyledComparison) -> Drawing:
    """Draws a matrix of the probability that a run of one label beats a run of another."""
    labels = view.in_order(view.ordered_labels)
    pairs = {sides: pair for sides, pair in view.pairs.items() if set(sides) <= set(labels)}
    probabilities = np.full((len(labels), len(labels)), np.nan)
    for (label, other), pair in pairs.items():
        probabilities[labels.index(label), labels.index(other)] = pair.probability
    numbered = pairs if len(labels) <= _MOST_NUMBERED else {}

    def draw(ax: Axes) -> None:
        colours = mpl.colormaps["RdBu"].with_extremes(bad="white")  # A clear cell gets a grey rim.
        ax.imshow(probabilities, cmap=colours, vmin=-0.25, vmax=1.25, aspect="auto")
        for (label, other), pair in numbered.items():
            is_shown = pair.probability_low > 0.5 or pair.probability_high < 0.5
            text = f"{100 * pair.probability:.0f}"
            place = labels.index(other), labels.index(label)
            ax.text(
                *place, text if is_shown else f"({text})", ha="center", va="center", size="small"
            )
        plots.name_categories(ax, view.names(labels))
        ax.set_yticks(range(len(labels)), view.names(labels))
        if not pairs:
            plots.note(ax, "no two labels share a task on which something learned")

    side = 0.42 * min(len(labels), 40)
    return Drawing(
        "The probability, in percent, that a run of the row's algorithm has a lower error than a "
        "run of the column's, on one of the tasks that both have. It says how often, and not by "
        "how much. In brackets, the 95% interval does not exclude 50%.",
        [Panel("", draw)],
        panel_inches=(2 + side, 1.4 + 0.75 * side),
    )


def profiles(view: StyledComparison) -> Drawing:
    """Draws each ranked label's performance profile."""
    labels = view.in_order(row.label for row in view.ranking)

    def draw(ax: Axes) -> None:
        changing = [0.8, 1.5]
        for label in labels:
            points = [(row.factor, row.share) for row in view.profiles if row.label == label]
            factors, shares = np.transpose(points)
            ax.plot(factors, shares, **view.styles[label])
            changing += list(factors[(shares > 0.01) & (shares < shares[-1] - 0.01)])
        low, high = max(min(changing) / 1.05, 0.4), max(changing) * 1.2
        ax.set(xscale="log", xlim=(low, high), ylim=(-0.02, 1.02))
        ticks = [x for x in (0.5, 0.75, 1, 1.5, 2, 3, 5, 10, 20, 50, 100) if low <= x <= high]
        ticks = [x for x in ticks if high < 10 or x not in (0.75, 1.5)]
        ax.set_xticks(ticks, [f"{x:g}" for x in ticks])
        ax.xaxis.set_minor_locator(ticker.NullLocator())
        ax.set(xlabel="error ÷ the task's lowest mean", ylabel="share of runs within that")
        if not labels:
            plots.note(ax, _NO_RANKING)

    return Drawing(
        "Performance profiles: the share of all runs whose error is within a factor of their "
        "task's lowest mean. Higher is better. Where lines cross, neither is better throughout.",
        [Panel("", draw)],
        view.label_legend(labels),
        panel_inches=(6.4, 3.6),
    )


def one_setting(view: StyledComparison) -> Drawing:
    """Draws each label's overall error when tuned for each task, and with one setting."""
    rows = view.chosen(view.scored_settings)
    tuned = {row.label: row for row in view.ranking}
    square: Style = {"marker": "s"}

    def draw(ax: Axes) -> None:
        ends = [x for r in rows for x in (r.relative, r.runs_high, tuned[r.label].relative)]
        scale = _ratio_axis(ax, "error ÷ each task's lowest", ends)
        for x, row in enumerate(rows):
            colour: Style = {"color": view.colour(row.label)}
            per_task = tuned[row.label]
            ax.plot([x - 0.15, x + 0.15], [per_task.relative, row.relative], lw=0.7, **colour)
            ax.plot([x + 0.15] * 2, [row.runs_low, row.runs_high], **_OVER_RUNS | colour)
            _point(
                ax,
                scale,
                x - 0.15,
                per_task.relative,
                **_dot(per_task.failures) | view.point_style(row.label),
            )
            _point(ax, scale, x + 0.15, row.relative, **_dot(row.failures) | square | colour)
        plots.name_categories(ax, view.names([row.label for row in rows]))
        if not rows:
            plots.note(ax, "no label has one setting for several tasks")

    marks = {"tuned for each task": _DOT, "one setting for all": _DOT | square}
    if any(row.failures or tuned[row.label].failures for row in rows):
        marks[_FAILS] = _UNSTABLE
    return Drawing(
        "What is lost when one setting must serve all tasks. It is chosen on the sweep's runs and "
        "scored on the rerun's, with a bar for its 95% interval over runs.",
        [Panel("", draw)],
        {name: look | {"color": BLACK} for name, look in marks.items()},
        panel_inches=_panel_inches(len(rows)),
    )
