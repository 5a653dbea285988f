"""A user's code as jobs are given it. Unpacking it loads none of the code that packs."""

import pickle
from dataclasses import dataclass
from typing import Any

from offpolicy.algorithms.contract import Algorithm


@dataclass(frozen=True, eq=False)
class PackedCode:
    """A user's rule, with all the code and values that it can reach."""

    digest: str
    pickled: bytes | None  # None if something that it reaches cannot be copied.
    original: Algorithm | None  # Stays in the process that read it.
    immobile: str = ""  # Why it could not run uncompiled in a job, if it could not.

    def copy(self) -> Algorithm:
        """One with globals of its own, so that no run or thread can see what another does."""
        algorithm = pickle.loads(self.pickled) if self.pickled else self.original
        assert algorithm is not None
        return algorithm

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"original": None}
