"""Defines the rows of the tables under statistics/. docs/results.md explains each column.

A field with a default is one that older folders lack.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from offpolicy.store.parquet import open_table, write_table


@dataclass(frozen=True)
class TableRow:
    """Stands for a row of a stored table. A subclass's fields are the table's columns."""

    table: ClassVar[str]  # The path in the result folder, without its suffix.


@dataclass(frozen=True)
class WinnerStatistics(TableRow):
    """Holds what the runs say about one winner."""

    table = "statistics/winners"
    instance: int
    label: str
    lambda_: float
    zeta: float
    criterion: str
    mean: float
    low: float
    high: float
    bias: float
    bias_stderr: float
    reselected: float
    good_alpha_low: float
    good_alpha_high: float
    good_alpha_octaves: float
    diverged_share: float
    on_edge: str
    selection_bias: float = math.nan
    heavy_tailed: bool = False
    median: float = math.nan
    interquartile_mean: float = math.nan
    tolerance_low: float = math.nan
    tolerance_high: float = math.nan
    tolerance_share: float = math.nan


@dataclass(frozen=True)
class Difference(TableRow):
    """Compares two labels run by run. `better` has the lower mean."""

    table = "statistics/differences"
    criterion: str
    at: str  # Which λ each label is taken at.
    bootstrap: float  # The value of λ, where all labels are taken at one.
    better: str
    worse: str
    difference: float
    stderr: float
    low: float
    high: float
    p: float
    p_adjusted: float
    clear: bool
    verdict: str = "open"
    ratio: float = math.nan
    worse_share: float = math.nan
    runs_needed: float = math.nan


@dataclass(frozen=True)
class Tier(TableRow):
    """Holds one label's tier in one comparison."""

    table = "statistics/tiers"
    criterion: str
    at: str  # Which λ each label is taken at.
    bootstrap: float  # The value of λ, where all labels are taken at one.
    label: str
    tier: int
    mean: float


@dataclass(frozen=True)
class Stability(TableRow):
    """Says how much of a label's sweep was unstable or diverged."""

    table = "statistics/stability"
    label: str
    instances: int
    unstable_share: float
    diverged_share: float


@dataclass(frozen=True)
class SampleCurve(TableRow):
    """Names an instance whose learning curve the figure `sample_curves` shows."""

    table = "statistics/samples"
    role: str
    instance: int


@dataclass(frozen=True)
class Claim(TableRow):
    """Holds one claim of a paper, with its verdict and what was measured for it."""

    table = "statistics/claims"
    claim: str
    quantity: str
    measured: str
    value: float
    stderr: float
    holds: bool
    verdict: str = "inconclusive"
    paper: str = "Ghiassian & Sutton (2021)"


@dataclass(frozen=True)
class StreamFacts(TableRow):
    """Says what a stream's errors were measured on."""

    table = "stream"
    features: int
    active: int  # How many features a step lists, or 0 if they are dense.
    evaluate_every: int
    held_out: int  # How many steps of each run are held out.
    evaluation_states: int
    value_stderr: float  # The root mean square of the evaluation states' standard errors.
    on_policy: bool = False  # It is a log whose ratios are all 1.
    outside_box: int = 0  # How many states of a log's runs are outside its coding's box.
    returns: int = 0  # How many held-out steps of the sweep have a return that counts.
    effective_returns: float = math.nan
    return_floor: float = math.nan


R = TypeVar("R", bound=TableRow)


def write_rows(folder: Path, kind: type[R], rows: Sequence[R]) -> None:
    """Writes rows as their kind's table in the folder."""
    types: dict[str, Any] = {f.name: object if f.type is str else f.type for f in fields(kind)}
    columns = {name: np.array([getattr(row, name) for row in rows], types[name]) for name in types}
    write_table(folder / f"{kind.table}.parquet", columns)


def read_rows(folder: Path, kind: type[R], **values: str) -> list[R]:
    """Returns the rows that have the given values, or none if the folder lacks the table.

    Null is read as NaN.
    """
    path = folder / f"{kind.table}.parquet"
    if not path.is_file():
        return []
    with open_table(path) as file:
        known = [field.name for field in fields(kind) if field.name in file.schema_arrow.names]
        rows = file.read(known, use_threads=False).to_pylist()
    return [
        kind(**{name: math.nan if cell is None else cell for name, cell in row.items()})
        for row in rows
        if all(row[name] == value for name, value in values.items())
    ]
