"""Holds what one study's folder and a comparison's have in common: a record, and labels."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from offpolicy.algorithms.catalogue import CATALOGUE, builtin_name, label_title
from offpolicy.common.errors import InputError, quoted, suggest
from offpolicy.common.formatting import counted, listed


def read_record(folder: Path) -> dict[str, Any]:
    """Returns the contents of a folder's resolved.yaml."""
    text = (folder / "resolved.yaml").read_text(encoding="utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


class LabelledFolder:
    """Knows a result folder's labels, and the titles that a reader sees for them."""

    def __init__(self, folder: Path, algorithms: dict[str, str]) -> None:
        self.folder = folder
        self.algorithms = algorithms  # By label, in display order.
        self.labels = list(algorithms)
        self.diverged_runs: dict[str, int] = {}  # By label, at its best setting.

    @property
    def user_labels(self) -> list[str]:
        """Returns the labels of the user's rules."""
        return [label for label in self.labels if self.algorithms[label] not in CATALOGUE]

    def label_named(self, name: object) -> str:
        """Returns the label that a user means. A built-in one has several spellings, as in YAML."""
        for label in (str(name), builtin_name(str(name))):
            if label in self.algorithms:
                return label
        cure = suggest(str(name), self.algorithms)
        raise InputError(f"{self.folder}: has no label {quoted(name)}. {cure}")

    def bare_title(self, label: str) -> str:
        return label_title(label, self.algorithms[label])

    def divergence_mark(self, label: str) -> str:
        count = self.diverged_runs.get(label)
        return f" ({counted(count, 'run')} diverged)" if count else ""

    def title(self, label: str) -> str:
        """Returns a label's title, which is marked if its best setting diverged in some run."""
        return self.bare_title(label) + self.divergence_mark(label)

    def titles(self, labels: Iterable[str]) -> str:
        """Returns the labels' titles as a list in words, with each label once."""
        return listed(map(self.title, dict.fromkeys(labels)))
