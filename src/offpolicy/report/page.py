"""Writes the report.html of one study."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.formatting import spread
from offpolicy.figures.entries import FigureEntry
from offpolicy.figures.scales import alpha_name, fitted, sweep_scale
from offpolicy.report import exports, wording
from offpolicy.report.caveats import caveats
from offpolicy.report.findings import findings
from offpolicy.report.html import embedded, write_page
from offpolicy.report.stream_notes import what_was_measured
from offpolicy.report.study_answer import study_answer
from offpolicy.store.best import Winner
from offpolicy.store.columns import error_name
from offpolicy.store.outline import Outline
from offpolicy.store.statistics import Claim, Difference, Stability, StreamFacts, read_rows
from offpolicy.store.view import View

# These keep the page under 15 MB. The tables have everything.
_MOST_WINNERS, _MOST_POINTS, _MOST_PAIRS = 1500, 100, 500


def write_report(view: View, figures: list[FigureEntry[Outline]], draft: Path) -> None:
    """Writes the page and the exported winners in `draft`, with those `figures` that are drawn."""
    answer = study_answer(view)
    exports.write_winners_csv(view, draft / "winners.csv")
    exports.write_winners_latex(view, answer, draft / "winners.tex")
    per_label = max(1, _MOST_WINNERS // len(view.labels))
    winners = [winner for label in view.labels for winner in spread(view.winners(label), per_label)]
    pairs = read_rows(view.folder, Difference, criterion=view.criterion, at="best")
    claims = read_rows(view.folder, Claim)
    write_page(
        "report.html",
        draft,
        view=view,
        answer=answer,
        span=wording.span,
        error_name=error_name,
        remark=partial(wording.remark, view),
        findings=[*answer.more, *findings(view, claims)],
        is_on_policy=any(facts.on_policy for facts in read_rows(view.folder, StreamFacts)),
        measured=what_was_measured(view),
        warnings=caveats(view),
        stability={row.label: row for row in read_rows(view.folder, Stability)},
        claims=claims,
        figures=embedded(figures, view.folder),
        winners=winners,
        pairs=pairs[:_MOST_PAIRS],
        explorer=_explorer(view, winners),
        record=(view.folder / "resolved.yaml").read_text(encoding="utf-8")[:200_000],
    )


def _explorer(view: View, winners: list[Winner]) -> dict[str, Any]:
    """Returns the curves and scales that the page's script draws under Explore."""

    def points(*columns: Floats) -> list[list[float | None]]:
        """Returns some rows of the columns, with None for infinity, which JSON lacks."""
        rows = spread(np.column_stack(columns).tolist(), _MOST_POINTS)
        return [[float(f"{x:.5g}") if math.isfinite(x) else None for x in row] for row in rows]

    curves = view.curves([winner.id for winner in winners], rerun=True)
    labels: dict[str, list[dict[str, Any]]] = {label: [] for label in view.labels}
    for winner, mean, stderr in zip(winners, curves.mean, curves.stderr, strict=True):
        line = view.sensitivity(winner)
        alpha, error, noise = (line[x].to_numpy() for x in ("alpha", "error", "stderr"))
        has = alpha > 0
        labels[winner.label].append(
            {
                "lambda": "none" if winner.lambda_ is None else f"{winner.lambda_:g}",
                "summary": f"{winner.setting}: {winner.shown()}",
                "sensitivity": points(np.log2(alpha[has]), error[has], noise[has]),
                "learning": points(curves.step, mean, stderr),
            }
        )
    reached = [min(curves.mean.min(), view.initial_error), view.initial_error]
    return {
        "scales": {
            "sensitivity": vars(sweep_scale(view)),
            "learning": vars(fitted(view.measure_name, reached, from_zero=not view.floor)),
        },
        "steps": view.schedule.length,
        "unit": view.schedule.unit,
        "labels": [
            {"title": view.title(x), "alpha": alpha_name([view.algorithms[x]]), "winners": entries}
            for x, entries in labels.items()
        ],
    }
