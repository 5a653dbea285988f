"""Finds a task's states and actions by the names or numbers that users write for them."""

import unicodedata
from collections.abc import Callable

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.inputs.cells import cell_number, is_missing, is_number, trimmed
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.mdp.model import END

UNKNOWN = -2
COUNT_FROM_ZERO = "The file seems to count {} from 1, but they count from 0. Subtract 1."


class Names:
    """Holds the names of the states or of the actions. A count names them 0, 1, 2 and so on."""

    def __init__(self, entry: Entry, what: str, limit: int) -> None:
        self.what = what
        if entry.is_list:
            self.names = tuple(item.text() for item in entry.items())
        else:
            self.names = tuple(map(str, range(entry.integer(1, limit))))
        self.numbers = {name: number for number, name in enumerate(self.names)}
        if not 0 < len(self.numbers) == len(self.names) <= limit:
            raise entry.error(f"give from 1 to {limit:,} {what}s, each with a name of its own.")

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self.numbers

    def called(self, number: int | np.integer) -> str:
        """Returns the words with which a message names one of them, as in `state low`."""
        return f"{self.what} {self.names[number]}"

    def is_keyword(self, written: str, keyword: str) -> bool:
        """Says whether a word spells the keyword, and is not one of the user's names."""
        return written not in self and plain_name(written) == keyword

    def find(self, entry: Entry, name: str | None = None) -> int:
        """Returns the number of `name`, or of the entry's text. The entry places any error."""
        name = entry.text() if name is None else name
        if name not in self:
            raise entry.error(f"unknown {self.what} {quoted(name)}. {suggest(name, self.names)}")
        return self.numbers[name]

    def weights(self, entry: Entry, low: float = 0, high: float = 1) -> Floats:
        """Returns a mapping from names to numbers as an array, with 0 for names left out."""
        weights = np.zeros(len(self))
        for name, member in entry.members().items():
            weights[self.find(member, name)] = member.number(low, high)
        return weights


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", trimmed(name)).casefold()


def numbering(names: tuple[str, ...], shift: int = 0) -> Callable[[str], int]:
    """Returns a function that finds a table's cell among `names`, or gives END or UNKNOWN.

    A cell is a name, or, if the names are words, a position. Numbers are taken less `shift`.

    >>> [numbering(("none", "risky"))(cell) for cell in ("none", "Risky", "1.0", "NA", "2")]
    [0, 1, 1, -1, -2]
    """
    exact = {name: number for number, name in enumerate(names)}
    folded = {_folded(name): number for name, number in exact.items()}
    by_value = {cell_number(name): number for name, number in exact.items() if is_number(name)}
    if not any(name.lstrip("+-.")[:1].isdigit() for name in names if is_number(name)):
        by_value = {number: number for number in exact.values()} | by_value

    def find(cell: str) -> int:
        if not shift and cell in exact:
            return exact[cell]
        if is_number(cell):
            value = cell_number(cell)
            return by_value.get(value - shift, END if value == END else UNKNOWN)
        ends = is_missing(cell) or _folded(cell) in ("end", "terminal")
        return exact.get(trimmed(cell), folded.get(_folded(cell), END if ends else UNKNOWN))

    return find
