"""Reads a stream's tables in batches, and checks their columns of features."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Bools, Floats
from offpolicy.common.errors import InputError, InputWarning, warn
from offpolicy.inputs.formats import read_batches
from offpolicy.inputs.lists import list_column, with_lists_joined
from offpolicy.inputs.sheets import NumberColumn, Sheet
from offpolicy.tasks.logs.log_columns import Kind, UsedBy, known_columns
from offpolicy.tasks.streams.coding import Coding
from offpolicy.tasks.streams.indices import COUNTED_ONCE, drop_repeats, look_binary
from offpolicy.tasks.streams.steps import (
    MAX_ACTIVE,
    MAX_STREAM_FEATURES,
    PADDING,
    WIDEST_DENSE,
    fill_value,
    padded_rows,
)


def named_batches(path: Path, file: UsedBy, required: tuple[str, ...]) -> Iterator[Sheet]:
    """Yields a file's batches, with each column under its main name. Features are required too."""
    for sheet in read_batches(path, known_columns(file)):
        with warnings.catch_warnings():
            if sheet.rows_before:  # The first batch has given the same warnings.
                warnings.simplefilter("ignore", InputWarning)
            sheet = _under_main_names(sheet, file, required)
        if sheet.shape and "run" not in sheet:
            sheet.columns["run"] = NumberColumn(np.arange(len(sheet)) // sheet.shape[-1])
        yield sheet


def _under_main_names(sheet: Sheet, file: UsedBy, required: tuple[str, ...]) -> Sheet:
    """Joins numbered columns into lists, and puts each column under its main name."""
    sheet = replace(sheet, columns=with_lists_joined(sheet, known_columns(file).lists))
    if sheet.shape and "run" not in sheet and len(sheet.shape) > 2:
        raise InputError(
            f"{sheet.path}: its arrays have the shape {sheet.shape}. Save runs × rows."
        )
    known = known_columns(file, without=Kind.VECTOR if "active" in sheet else Kind.INDICES)
    features = [name for name in known.aliases if name in known.lists]
    return sheet.using(known.aliases, (*features, *required))


class FeatureColumns:
    """Reads the features of one task's tables, which must all be of one kind and width."""

    def __init__(self, coding: Coding | None, size: int | None) -> None:
        self.coding = coding
        self.limit = size or MAX_STREAM_FEATURES  # A listed index must be below this.
        self.width = len(coding.box) if coding else size  # How many numbers a dense cell has.
        self.listed: bool | None = None
        self.has_repeats = False
        # The number of features, and the most that a row lists, grow as batches are read.
        self.size = coding.size if coding else size or 1
        self.active = coding.active if coding else 0

    def read(self, sheet: Sheet, suffix: str = "", may_be_empty: Bools | None = None) -> Array:
        """Returns the features in the column `x` or `active` that has this suffix."""
        listed = "active" in sheet
        if self.listed not in (None, listed):
            written, expected = ("active", "x") if listed else ("x", "active")
            raise InputError(
                f"{sheet.path}: has '{written}', but the stream has '{expected}'. Use that."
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
            rows[empty] = fill_value(rows)
        return rows

    def _dense(self, sheet: Sheet, name: str, may_be_empty: Bools | None) -> tuple[Floats, Bools]:
        """Returns a dense column as a matrix, and marks the rows that were left empty."""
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
            sheet.refuse(changed, f"{problem} Give every row as many.")
        rows = np.zeros((len(sheet), width))
        rows[~empty] = column.values[~empty[row_of]].reshape(-1, width)
        problem = f"'{name}' has a number that is missing or not finite. Correct it."
        sheet.refuse(np.any(~np.isfinite(rows), axis=1), problem)
        return rows, empty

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
