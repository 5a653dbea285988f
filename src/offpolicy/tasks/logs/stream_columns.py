"""Checks the columns of a stream's tables, and names the first bad row."""

from dataclasses import replace
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.common.errors import InputError, warn
from offpolicy.inputs.lists import list_column, with_lists_joined
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.indices import COUNTED_ONCE, are_flags, drop_repeats
from offpolicy.tasks.streams.steps import (
    MAX_ACTIVE,
    MAX_SIZE,
    NONE,
    WIDEST_DENSE,
    left_packed,
    no_features,
)

Meanings = dict[str, tuple[str, ...]]  # Each column's other names.
_ROUNDING = 1e-6  # Of a probability that was summed in float32.


def known_names(meanings: Meanings) -> list[str]:
    return [*meanings, *(other for others in meanings.values() for other in others)]


def under_their_names(
    sheet: Sheet, features: tuple[Meanings, Meanings], others: Meanings, required: tuple[str, ...]
) -> Sheet:
    """`features` are the columns of dense ones, and of lists of active ones."""
    dense, listed = features
    sheet = replace(sheet, columns=with_lists_joined(sheet, tuple(known_names(dense | listed))))
    own = listed if "active" in sheet else dense
    if sheet.shape and "run" not in sheet and len(sheet.shape) > 2:
        raise InputError(
            f"{sheet.path}: its arrays have the shape {sheet.shape}. Save runs × rows."
        )
    return sheet.using(own | others, (*own, *required))


def refuse(sheet: Sheet, bad: Any, problem: str) -> None:
    if bad.any():
        raise sheet.error(np.argmax(bad), problem)


def shares(sheet: Sheet, name: str) -> Floats:
    """A column of numbers from 0 to 1."""
    values = sheet.numbers(name)
    if (bad := (values < 0) | (values > 1 + _ROUNDING)).any():
        problem = f"{name} is {values[bad][0]:g}, which is out of range. Give a number from 0 to 1."
        refuse(sheet, bad, problem)
    return values


class FeatureColumns:
    """Reads the features of one task's tables, which must all be of one kind and width."""

    def __init__(self, coding: Coding | None, size: int | None) -> None:
        self.coding, self.limit = coding, size or MAX_SIZE
        self.width = len(coding.box) if coding else size  # Of a dense row in the file.
        self.listed: bool | None = None
        self.has_repeats = False
        self.size, self.active = (coding.size, coding.active) if coding else (size or 1, 0)

    def read(self, sheet: Sheet, suffix: str = "", may_be_empty: Bools | None = None) -> Array:
        listed = "active" in sheet
        if self.listed not in (None, listed):
            ours, theirs = ("active", "x") if listed else ("x", "active")
            raise InputError(
                f"{sheet.path}: has '{ours}', but the stream has '{theirs}'. Use that."
            )
        if listed and self.coding:
            raise InputError(
                f"{sheet.path}: `features` needs states in 'x', not lists in 'active'."
            )
        self.listed = listed
        if listed:
            return self._listed(sheet, f"active{suffix}")
        rows, empty = self._dense(sheet, f"x{suffix}", may_be_empty)
        if self.coding:
            rows = self.coding(rows)
            rows[empty] = no_features(rows)
        return rows

    def _dense(self, sheet: Sheet, name: str, may_be_empty: Bools | None) -> tuple[Floats, Bools]:
        column = list_column(sheet, name)
        lengths = column.lengths
        self.width = width = self.width or max(1, int(lengths[0]))
        if width > WIDEST_DENSE:
            raise InputError(
                f"{sheet.path}: {width:,} dense features are past the limit of {WIDEST_DENSE:,}. "
                "List the active ones in 'active' and 'active_next'."
            )
        self.size = self.size if self.coding else width
        row_of = np.repeat(np.arange(len(sheet)), lengths)
        empty = np.bincount(row_of, ~np.isnan(column.values), len(sheet)) == 0
        empty &= False if may_be_empty is None else may_be_empty
        if (changed := (lengths != width) & ~empty).any():
            problem = f"'{name}' has {lengths[changed][0]} numbers where {width} are expected."
            refuse(sheet, changed, f"{problem} Give every row as many.")
        rows = np.zeros((len(sheet), width))
        rows[~empty] = column.values[~empty[row_of]].reshape(-1, width)
        problem = f"'{name}' has a number that is missing or not finite. Correct it."
        refuse(sheet, np.any(~np.isfinite(rows), axis=1), problem)
        return rows, empty

    def _listed(self, sheet: Sheet, name: str) -> Array:
        column = list_column(sheet, name)
        values, lengths = column.values, column.lengths
        if (fillers := (values == NONE) | (values != values)).any():
            row_of = np.repeat(np.arange(len(sheet)), lengths)
            values, lengths = values[~fillers], np.bincount(row_of[~fillers], None, len(sheet))
        bad = (values < 0) | (values >= self.limit)
        if values.dtype.kind not in "iu":
            bad |= (values != np.floor(values)) | (values.dtype == bool)
        if bad.any():
            raise sheet.error(
                np.searchsorted(np.cumsum(lengths), np.argmax(bad), "right"),
                f"'{name}' has {values[bad][0]}. List whole numbers from 0 to {self.limit - 1:,}.",
            )
        problem = f"'{name}' lists more features than the limit of {MAX_ACTIVE}. Use dense ones."
        refuse(sheet, lengths > MAX_ACTIVE, problem)
        self.size = max(self.size, int(values.max(initial=0)) + 1)
        self.active = max(self.active, int(lengths.max()), 1)
        rows = left_packed(values, lengths, self.active)
        if not sheet.rows_before and are_flags(rows):
            raise InputError(
                f"{sheet.path}: '{name}' has only 0s and 1s. List the indices of the 1s, or call "
                "the columns 'x' and 'x_next'."
            )
        repeats = drop_repeats(rows)
        if repeats.any() and not self.has_repeats:
            self.has_repeats = True
            warn(f"{sheet.place(np.argmax(repeats))}: '{name}' {COUNTED_ONCE} Pad lists with −1.")
        return rows
