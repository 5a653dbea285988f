"""Reads a stream's tables in batches, and checks their columns of features."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.common.errors import InputError, InputWarning, warn
from offpolicy.inputs.dataframes import Frame
from offpolicy.inputs.formats import read_batches
from offpolicy.inputs.lists import list_column, with_lists_joined
from offpolicy.inputs.sheets import KnownColumns, Sheet
from offpolicy.tasks.logs.log_columns import Kind, UsedBy, known_columns
from offpolicy.tasks.streams.indices import COUNTED_ONCE, drop_repeats, look_binary
from offpolicy.tasks.streams.steps import (
    MAX_ACTIVE,
    MAX_STREAM_FEATURES,
    PADDING,
    WIDEST_DENSE,
    padded_rows,
)

T = TypeVar("T")


def batches_of(
    source: Path | Frame, known: KnownColumns, read: Callable[[Sheet], T]
) -> Iterator[T]:
    """Yields what `read` makes of each batch. Only the first warns, as all would alike."""
    for sheet in read_batches(source, known):
        with warnings.catch_warnings():
            if sheet.rows_before:
                warnings.simplefilter("ignore", InputWarning)
            result = read(sheet)
        yield result


def with_features_named(sheet: Sheet, file: UsedBy) -> tuple[Sheet, KnownColumns]:
    """Joins the numbered columns of features into lists, and returns the columns to look for.

    A log has one kind of features: listed if it has `active`, and otherwise dense.
    """
    sheet = replace(sheet, columns=with_lists_joined(sheet, ("active", "x")))
    known = known_columns(file, without=Kind.VECTOR if "active" in sheet else Kind.INDICES)
    aliases = dict(known.aliases)
    if "x" in sheet and "x_next" in aliases:  # Beside features, observations are something else.
        aliases["x_next"] = aliases["x_next"][:1]
    for main in (name for name in aliases if name in known.lists):
        for name in (main, *aliases[main]):
            sheet = replace(sheet, columns=with_lists_joined(sheet, (name,)))
            if name in sheet:
                break
    return sheet, KnownColumns(aliases, known.lists)


class FeatureColumns:
    """Reads the features of one task's tables, which must all be of one kind and width."""

    def __init__(self, size: int | None, are_states: bool = False) -> None:
        self.are_states = are_states  # If so, a coding will make features of them.
        self.limit = size or MAX_STREAM_FEATURES  # A listed index must be below this.
        self.width = size  # How many numbers a dense cell has.
        self.listed: bool | None = None
        self.has_repeats = False
        # The number of features, and the most that a row lists, grow as batches are read.
        self.size = size or 1
        self.active = 0

    def read(self, sheet: Sheet, suffix: str = "", may_be_empty: Bools | None = None) -> Array:
        """Returns the features in the column `x` or `active` that has this suffix."""
        listed = "active" in sheet
        if self.listed not in (None, listed):
            written, expected = ("active", "x") if listed else ("x", "active")
            raise InputError(
                f"{sheet.path}: has '{written}', but the stream has '{expected}'. Use that."
            )
        if listed and self.are_states:
            raise InputError(
                f"{sheet.path}: `features` needs states in 'x', not lists in 'active'."
            )
        self.listed = listed
        if listed:
            return self._listed(sheet, f"active{suffix}")
        return self._dense(sheet, f"x{suffix}", may_be_empty)

    def _dense(self, sheet: Sheet, name: str, may_be_empty: Bools | None) -> Floats:
        """Returns a dense column as a matrix, with 0 in the rows that may be empty and are."""
        column = list_column(sheet, name)
        lengths = column.lengths
        self.width = width = self.width or max(1, int(lengths[0]))
        if width > WIDEST_DENSE:
            raise InputError(
                f"{sheet.path}: {width:,} dense features are past the limit of {WIDEST_DENSE:,}. "
                "List the active ones in 'active' and 'active_next'."
            )
        self.size = width
        if np.all(lengths == width) and np.isfinite(column.values).all():
            return column.values.reshape(-1, width).astype(float)
        row_of = np.repeat(np.arange(len(sheet)), lengths)
        empty = np.bincount(row_of, ~np.isnan(column.values), len(sheet)) == 0
        empty &= False if may_be_empty is None else may_be_empty
        if (changed := (lengths != width) & ~empty).any():
            problem = f"'{name}' has {lengths[changed][0]} numbers where {width} are expected."
            sheet.refuse(changed, f"{problem} Give every row as many.")
        rows = np.zeros((len(sheet), width))
        rows[~empty] = column.values[~empty[row_of]].reshape(-1, width)
        problem = f"'{name}' has a number that is missing or not finite. Correct it."
        sheet.refuse(np.any(~np.isfinite(rows), axis=1), problem)
        return rows

    def _listed(self, sheet: Sheet, name: str) -> Array:
        """Returns a column of indices as sorted, padded rows."""
        column = list_column(sheet, name)
        values, lengths = column.values, column.lengths
        if (fillers := (values == PADDING) | (values != values)).any():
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
        sheet.refuse(lengths > MAX_ACTIVE, problem)
        self.size = max(self.size, int(values.max(initial=0)) + 1)
        self.active = max(self.active, int(lengths.max()), 1)
        rows = padded_rows(values, lengths, self.active)
        if not sheet.rows_before and look_binary(rows):
            raise InputError(
                f"{sheet.path}: '{name}' has only 0s and 1s. List the indices of the 1s, or call "
                "the columns 'x' and 'x_next'."
            )
        repeats = drop_repeats(rows)
        if repeats.any() and not self.has_repeats:
            self.has_repeats = True
            warn(f"{sheet.place(np.argmax(repeats))}: '{name}' {COUNTED_ONCE} Pad lists with −1.")
        return rows
