"""Holds the words for each verdict, which both pages and the terminal use."""

from collections.abc import Iterable
from typing import NamedTuple

from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.formatting import listed

_MARGIN = f"{MARGIN:.0%}"


class VerdictWords(NamedTuple):
    """Says how one label stands to another, in three lengths. `{}` stands for the other label."""

    cell: str  # For a table.
    clause: str  # Follows the label's name.
    finding: str = ""  # For a label that is compared with the one of lowest error.


# By the name that the tables store, from the best to the worst.
VERDICTS = {
    "better": VerdictWords("clearly better", f"is over {_MARGIN} better than {{}}"),
    "ahead": VerdictWords("ahead", "is ahead of {} by an unknown margin"),
    "tie": VerdictWords("a tie", "ties with {}", f"shown to be within {_MARGIN} of {{}}"),
    "behind": VerdictWords(
        "behind",
        "is behind {} by an unknown margin",
        f"behind {{}}, but the runs cannot tell whether by more than {_MARGIN}",
    ),
    "worse": VerdictWords(
        "clearly worse",
        f"is over {_MARGIN} worse than {{}}",
        f"shown to be more than {_MARGIN} worse than {{}}",
    ),
    "open": VerdictWords(
        "cannot tell",
        "cannot be told from {}",
        "the runs cannot tell whether these are as good as {}",
    ),
}


def verdict_sentence(verdict: str, leader: str, names: Iterable[str]) -> str:
    """Returns the sentence that lists the labels with one verdict against the leader.

    >>> verdict_sentence("worse", "TD", ["GTD (+25%)", "HTD (+30%)"])
    'Shown to be more than 10% worse than TD: GTD (+25%) and HTD (+30%).'
    """
    opening = VERDICTS[verdict].finding.format(leader)
    return f"{opening[0].upper()}{opening[1:]}: {listed(names)}."
