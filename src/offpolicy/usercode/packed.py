"""Holds a user's code in the form that jobs are given. It imports none of the code that packs."""

import pickle
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Packed = TypeVar("Packed")


@dataclass(frozen=True, eq=False)
class PackedCode(Generic[Packed]):
    """Holds a user's function, or any other value, with all the code and values that it needs."""

    digest: str  # Changes with any of those.
    pickled: bytes | None  # None if one of them cannot be pickled.
    original: Packed | None  # None outside the process that packed it.
    why_unsendable: str = ""  # Why a job could not run it, or "" if one could.

    def copy(self) -> Packed:
        """Returns a copy with separate globals, so that no run can see what another does.

        A value that could not be pickled is returned itself.
        """
        value = pickle.loads(self.pickled) if self.pickled else self.original
        assert value is not None
        return value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"original": None}
