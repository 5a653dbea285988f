"""Ranks one study's labels. The tables, the terminal, the page and the figures all take this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpolicy.analysis import ranking
from offpolicy.analysis.pairs import Comparison
from offpolicy.analysis.ranking import Gap
from offpolicy.common.arrays import Floats
from offpolicy.store.best import Best, Winner
from offpolicy.store.learning_outcomes import UNMOVED


class Ranking:
    """Orders some winners, one for each label, by their reported errors, and gives them tiers."""

    def __init__(self, best: Best, winners: Sequence[Winner]) -> None:
        self.winners = sorted(winners, key=_place)
        self.by_label = {winner.label: winner for winner in self.winners}
        self.labels = list(self.by_label)
        self.learners = [winner for winner in self.winners if winner.learned]
        self.comparison = Comparison(best.as_compared(best.reported_scores(self.winners)))
        errors = np.array([winner.excess for winner in self.winners])
        learned = np.array([winner.learned for winner in self.winners])
        tiers = ranking.tiers(errors, learned, self.comparison.clearly_better)
        self.tiers: dict[str, int] = dict(zip(self.labels, tiers.tolist(), strict=True))

    def scores_of(self, label: str) -> Floats:
        """Returns the scores, by run, on which a label is compared."""
        return self.comparison.scores[self.labels.index(label)]

    def gap(self, label: str, other: str | None = None) -> Gap:
        """Returns how a label stands to another, or by default to the first."""
        position = 0 if other is None else self.labels.index(other)
        return self.comparison.gap(self.labels.index(label), position)

    def verdict(self, label: str, other: str) -> str:
        return self.comparison.verdict(self.labels.index(label), self.labels.index(other))

    def in_first_tier(self, label: str) -> bool:
        return self.tiers[label] == 1 and self.by_label[label].learned


def _place(winner: Winner) -> tuple[bool, bool, float]:
    """Returns a key that puts what learns first, and what does nothing last."""
    return not winner.learned, winner.outcome == UNMOVED, winner.error


class Rankings(NamedTuple):
    """Holds the answers to a study's two questions."""

    tuned: Ranking  # Lowest error when tuned.
    at_worst: Ranking | None  # Least sensitive to λ, if the labels share several values.


def rankings_of(best: Best, criterion: str | None = None) -> Rankings:
    """Ranks the labels at their best λ, and at their worst."""
    tuned = Ranking(best, best.best_winners(criterion))
    if len(tuned.learners) < 2 or not best.worst_cases_comparable:
        return Rankings(tuned, None)
    return Rankings(tuned, Ranking(best, best.worst_winners(criterion)))
