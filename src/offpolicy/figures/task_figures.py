"""Draws the figures of the task and its values."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from offpolicy.figures import plots
from offpolicy.figures.drawing import Drawing, Panel
from offpolicy.figures.style import BLACK, BLUE, GREY, RED, Style, named, shades, shortened
from offpolicy.figures.styled_view import StyledView

_MOST_PANELS = 12
_MOST_PREDICTORS = 3
_HIGHEST_ARC = 1.8  # A longer arrow bends less, so that it stays off the legend.
_RETURN = named("realised return", {"color": GREY, "linewidth": 2.2})
_TAKEN: Style = {"color": BLUE, "linewidth": 1.5}
_NOT_TAKEN: Style = {"color": "#777777", "linewidth": 1.0, "linestyle": "--"}
_START: Style = {"marker": "o", "linestyle": "none", "color": BLACK, "markerfacecolor": "#CCEEFF"}
_END: Style = {"marker": "s", "linestyle": "none", "color": GREY, "markersize": 8}


def task(view: StyledView) -> Drawing:
    """Draws a diagram of a task that is small enough for its states to fit in a row."""
    table = view.table("task")
    states = table["state"].nunique()
    legend = {"an action of the target": _TAKEN, "start state": _START | {"markersize": 9}}
    if (table["pi"] == 0).any():
        legend["an action of the behaviour alone"] = _NOT_TAKEN
    if table["next_state"].hasnans:
        legend["end of the episode"] = _END
    return Drawing(
        "The task. An arrow gives its action, its probability under the behaviour if that is not "
        "1, and its reward if that is not 0.",
        [Panel("", partial(_diagram, table))],
        legend,
        panel_inches=(max(5, 1.1 * states + 1), 2.6),
    )


def _diagram(table: pd.DataFrame, ax: Axes) -> None:
    """Draws the states in a row, with an arrow for each outcome in the table `task`."""
    place = {state: x for x, state in enumerate(np.unique(table["state"]).tolist())}
    has_choices = len(set(table["action"])) > 1
    ends = dict.fromkeys(place, 0)  # How many ends of the episode each state has off the row.
    # Ends go below the row, unless long arrows back are there.
    side = 1.0 if (table["state"] - table["next_state"]).max() > 1 else -1.0
    left, right = -0.5, len(place) - 0.5
    low, high = (-1.7, 1.2) if side < 0 else (-1.2, 1.7)
    for row in table.itertuples():
        x = place[row.state]
        start: Style = {} if row.start else {"markerfacecolor": "white"}
        ax.plot(x, 0, **_START | start, markersize=24, zorder=3)
        ax.text(
            x, 0, shortened(row.state_name, 5), ha="center", va="center", zorder=4, size="small"
        )
        to = None if pd.isna(row.next_state) else int(row.next_state)
        bend, tail = 0.0, (float(x), 0.0)
        if to is None:
            outward = 1 if x == len(place) - 1 else -1 if x == 0 else 0
            sideways = outward and row.pi > 0 and not ends[row.state]
            head = (x + outward, 0.0) if sideways else (x + 0.4 * ends[row.state], side)
            ends[row.state] += not sideways
            ax.plot(*head, **_END)
            text = (x + outward / 2, 0.1) if sideways else (head[0], 1.13 * side)
            align = "bottom" if sideways or side > 0 else "top"
        elif place[to] == x:
            tail, head, bend = (x - 0.2, -0.02), (x + 0.2, -0.02), -2.6
            text, align = (x, 0.65), "bottom"
        else:
            hop, head = place[to] - x, (place[to], 0.0)
            returns = np.any((table["state"] == to) & (table["next_state"] == row.state))
            bend = -min(0.45, _HIGHEST_ARC / abs(hop)) if abs(hop) > 1 or returns else 0.0
            above = hop > 0 or not bend
            text = (x + hop / 2, (0.1 - bend * abs(hop) * 0.6) * (1 if above else -1))
            align = "bottom" if above else "top"
            low, high = min(low, text[1]), max(high, text[1])
        arrow = {"arrowstyle": "-|>", "shrinkA": 12, "shrinkB": 5 if to is None else 12}
        arrow |= {"connectionstyle": f"arc3,rad={bend}"} | (_TAKEN if row.pi else _NOT_TAKEN)
        ax.annotate("", head, tail, arrowprops=arrow)
        ax.text(*text, _arrow_text(row, has_choices), ha="center", va=align, size="small")
        left, right = min(left, head[0] - 0.4), max(right, head[0] + 0.4)
    ax.set(xlim=(left, right), ylim=(low, high))
    ax.set_axis_off()


def _arrow_text(outcome: Any, has_choices: bool) -> str:
    """Returns an outcome's action, probability and reward, each only if it tells something."""
    lines = [shortened(outcome.action, 9)] if has_choices else []
    if (probability := outcome.b * outcome.probability) < 1:
        lines.append(f"{probability:.2g}")
    if outcome.reward != 0:
        lines.append(f"r = {outcome.reward:g}")
    return "\n".join(lines)


def _by_target(table: pd.DataFrame, value: str, group: str, looks: dict[int, Style]) -> list[Panel]:
    """Returns a panel for each target and any action, with a line for each `group` in `looks`."""
    titles = table["target"] if table["target"].nunique() > 1 else pd.Series("", table.index)
    if "action" in table:
        titles = (titles + ", action " + table["action"]).str.removeprefix(", ")
    panels = list(table.groupby(titles, sort=False))[:_MOST_PANELS]
    return [
        Panel(str(title), partial(_estimates, rows, value, group, looks)) for title, rows in panels
    ]


def _estimates(
    rows: pd.DataFrame, value: str, group: str, looks: dict[int, Style], ax: Axes
) -> None:
    estimates = rows.pivot(index="state", columns=group, values=value)
    true = rows.groupby("state")["true"].first()
    lines = [(estimates[key].to_numpy(), look) for key, look in looks.items()]
    plots.values(ax, true.index.to_numpy(), true.to_numpy(), lines)


def _what_is_valued(view: StyledView) -> str:
    """Returns `values`, with what kind they are unless they are the usual one."""
    centred = "centred " if view.problem.average_reward else ""
    return centred + ("action values" if view.problem.action_values else "values")


def values(view: StyledView) -> Drawing:
    """Draws the true values, and the closest that the features can come to them."""
    table = view.table("values")
    runs = np.unique(table["run"]).tolist()[:100]
    look = {"color": RED, "linewidth": 0.6, "alpha": 0.5} if len(runs) > 1 else {"color": RED}
    sets = f"each of {len(runs)} feature sets" if len(runs) > 1 else "the features"
    return Drawing(
        f"The true {_what_is_valued(view)}, and the closest that {sets} can come to them.",
        _by_target(table, "best", "run", dict.fromkeys(runs, named("best approximation", look))),
        {"true values": plots.TRUE_VALUES, "best approximation": {"color": RED}},
    )


def learned_values(view: StyledView) -> Drawing:
    """Draws the best instance's values at a few times in one run."""
    table = view.table("learned_values")
    winner = view.instance(table["instance"].iloc[0])
    looks = {step: {"color": c} for step, c in shades(np.unique(table["step"]).tolist()).items()}
    blown = set(table["step"][np.isinf(table["value"])].tolist())
    legend = {"true values": plots.TRUE_VALUES}
    for step, look in looks.items():
        name = f"step {step:,} (diverged)" if step in blown else f"step {step:,}"
        legend[name] = looks[step] = named(name, look)
    return Drawing(
        f"{_what_is_valued(view).capitalize()} as {view.title(winner.label)} ({winner.setting}) "
        "learns them, in one run.",
        _by_target(table, "value", "step", looks),
        legend,
    )


def predictions(view: StyledView) -> Drawing:
    """Draws the best labels' predictions over some held-out steps, beside their returns."""
    by_label = dict(list(view.table("predictions").groupby("label")))
    labels = view.choice.labels or view.rankings.tuned.labels[:_MOST_PREDICTORS]
    stretch = by_label[labels[0]]

    def draw(ax: Axes) -> None:
        ax.plot(stretch["step"], stretch["return"], **_RETURN)
        for label in labels:
            rows = by_label[label]
            ax.plot(rows["step"], rows["prediction"], linewidth=1, **view.styles[label])
        # Ratios make a few returns huge, and so does a rule that does not learn.
        learners = [by_label[x]["prediction"] for x in labels if view.best_winner(x).learned]
        shown = np.concatenate([*learners, np.nanquantile(stretch["return"], [0.02, 0.98])])
        low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
        room = 0.15 * (high - low) or 1
        ax.set(ylim=(low - room, high + room), xlabel="held-out step", ylabel="return")
        ax.margins(x=0)

    caption = (
        "What the last weights of one run predict, on steps that they never learned from, and the "
        "return that followed each step. A return is noisy, and a prediction aims at its mean."
    )
    if not view.table("stream")["on_policy"].item():
        caption += " Returns are weighted by their ratios, so some may leave the scale."
    if len(labels) < len(view.labels):
        caption += f" These are the best {len(labels)} algorithms."
    legend = {"realised return": _RETURN} | view.label_legend(labels)
    return Drawing(caption, [Panel("", draw)], legend, panel_inches=(9, 3.4))
