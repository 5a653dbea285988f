"""Names the labels of a result folder, for one study and for a comparison across tasks."""

from collections.abc import Iterable
from pathlib import Path

from offpolicy.algorithms.catalogue import label_title
from offpolicy.common.formatting import listed


class LabelledFolder:
    """Knows a result folder's labels, and the titles that a reader sees for them."""

    def __init__(self, folder: Path, algorithms: dict[str, str]) -> None:
        self.folder = folder
        self.algorithms = algorithms  # By label, in display order.
        self.labels = list(algorithms)

    def title(self, label: str) -> str:
        return label_title(label, self.algorithms[label])

    def titles(self, labels: Iterable[str]) -> str:
        """Returns the labels' titles as a list in words, with each label once."""
        return listed(map(self.title, dict.fromkeys(labels)))
