"""Defines a folder's answer: a few sentences and the ranking. Every display shows this one."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

MOST_SENTENCES = 5
NO_TIER = "–"


class Sentence(NamedTuple):
    """Holds a sentence that may go in the answer. If there are too many, the urgent ones do."""

    urgency: int  # 1 is the most urgent.
    text: str


@dataclass(frozen=True)
class RankedRow:
    """Holds one label's line of a ranking, as text."""

    tier: str
    label: str
    title: str
    error: str
    against: str  # How it stands to the first line.
    setting: str
    note: str


@dataclass(frozen=True)
class Question:
    """Holds the ranking that answers one question."""

    heading: str
    method: str  # A phrase that says where the errors come from.
    error_name: str
    rows: list[RankedRow]


@dataclass(frozen=True)
class Answer:
    """Holds what a folder's results say, in the order that a reader wants it."""

    sentences: list[str]
    questions: list[Question]
    terms: dict[str, str]  # The meaning of each term that the above use.
    more: list[str] = field(default_factory=list)  # The sentences that did not fit.

    @classmethod
    def of(
        cls, candidates: Iterable[Sentence], questions: list[Question], terms: dict[str, str]
    ) -> "Answer":
        """Keeps the most urgent sentences, in the order given. One with no text is skipped."""
        given = [sentence for sentence in candidates if sentence.text]
        urgent = sorted(given, key=lambda sentence: sentence.urgency)[:MOST_SENTENCES]
        kept = [sentence.text for sentence in given if sentence in urgent]
        more = [sentence.text for sentence in given if sentence not in urgent]
        return cls(kept, questions, terms, more)
