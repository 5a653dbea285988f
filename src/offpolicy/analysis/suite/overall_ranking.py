"""Ranks labels across tasks. The tables, the terminal, the page and the figures all take this."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.analysis import ranking
from offpolicy.analysis.ranking import Gap
from offpolicy.store.across_tables import Aggregate, ComparisonView, OnTask, Pair


def ranked(
    rows: list[Aggregate], on_counted_tasks: Iterable[OnTask], pairs: Iterable[Pair]
) -> list[Aggregate]:
    """Returns the rows in order of overall error, with their tiers and failures.

    A label that learns on no task comes last. Any other failure counts through its error alone.
    """
    if not rows:
        return []
    learned: dict[str, list[bool]] = {}
    for result in on_counted_tasks:
        learned.setdefault(result.label, []).append(result.learned)
    rows = sorted(rows, key=lambda row: (not any(learned[row.label]), row.relative))
    better = {(pair.label, pair.other) for pair in pairs if pair.verdict == "better"}
    tiers = ranking.tiers(
        np.array([row.relative for row in rows]),
        np.array([any(learned[row.label]) for row in rows]),
        np.array([[(a.label, b.label) in better for b in rows] for a in rows]),
    )
    return [
        replace(row, tier=tier, failures=learned[row.label].count(False))
        for row, tier in zip(rows, tiers.tolist(), strict=True)
    ]


class RankedComparison(ComparisonView):
    """Reads a comparison, and orders it as this release does, whichever release stored it."""

    def __init__(self, folder: Path, top: Path | None = None) -> None:
        super().__init__(folder, top)
        results = [result for label in self.labels for result in self.rows_of(label)]
        self.ranking = ranked(self.ranking, results, self.pairs.values())
        self.learners = [row for row in self.ranking if row.failures < len(self.counted)]

    def gap(self, label: str, other: str) -> Gap:
        """Returns how a label stands to another, over the tasks that have both."""
        pair = self.pairs[label, other]
        return Gap(pair.verdict, pair.ratio, pair.runs_low, pair.runs_high)
