"""Defines the rows of the tables under statistics/.

A field's comment is its entry in docs/reference/results.md. A field with a default is one that
older folders lack.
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
    mean: float  # The rerun's mean.
    low: float  # With `high`, its 95% interval.
    high: float
    bias: float  # Rerun − sweep, which is selection bias plus luck.
    bias_stderr: float  # The standard error of that.
    reselected: float  # How often it wins again when the sweep's runs are resampled.
    good_alpha_low: float  # With `good_alpha_high`, the range of α within 10% of its error.
    good_alpha_high: float
    good_alpha_octaves: float  # The length of that range, in doublings.
    diverged_share: float  # The share of its rerun that diverged.
    on_edge: str  # The parameters that it has at an end of their grid.
    selection_bias: float = math.nan  # How much choosing on the sweep's runs flattered it.
    heavy_tailed: bool = False  # Whether the interval cannot be trusted.
    median: float = math.nan  # The median of the rerun's runs.
    interquartile_mean: float = math.nan  # The mean of their middle half.
    tolerance_low: float = math.nan  # With `tolerance_high`, a range that holds most single runs.
    tolerance_high: float = math.nan
    tolerance_share: float = math.nan  # The share that it holds, with 95% confidence.


@dataclass(frozen=True)
class Difference(TableRow):
    """Compares two labels run by run. `better` has the lower mean."""

    table = "statistics/differences"
    criterion: str
    at: str  # Each label is at its `best` λ, its `worst`, or all at one `lambda`.
    bootstrap: float  # The value of λ, where all labels are at one.
    better: str  # The label with the lower mean.
    worse: str  # The other label.
    difference: float  # The mean of worse − better.
    stderr: float  # Its standard error.
    low: float  # With `high`, a t interval. Those of one comparison hold jointly.
    high: float
    p: float  # From a paired t-test. Distrust it beside a heavy tail.
    p_adjusted: float  # The same after Holm's correction.
    clear: bool  # Whether the verdict is `worse`.
    verdict: str = "open"  # One of `worse`, `tie`, `behind` and `open`.
    ratio: float = math.nan  # The geometric mean of the paired ratios.
    worse_share: float = math.nan  # The share of runs in which `worse` is worse.
    runs_needed: float = math.nan  # About how many runs would settle it four times in five.


@dataclass(frozen=True)
class Tier(TableRow):
    """Holds one label's tier in one comparison."""

    table = "statistics/tiers"
    criterion: str
    at: str  # As in `statistics/differences`. `overall` splits the `best` tiers by the `worst`.
    bootstrap: float  # The value of λ, where all labels are at one.
    label: str
    tier: int  # From 1. Labels that did not learn share a last one.
    mean: float  # The rerun's mean.


@dataclass(frozen=True)
class Stability(TableRow):
    """Says how much of a label's sweep was unstable or diverged."""

    table = "statistics/stability"
    label: str
    instances: int  # How many the label has.
    unstable_share: float  # The share of them that are unstable.
    diverged_share: float  # The share of all their runs that diverged.


@dataclass(frozen=True)
class SampleCurve(TableRow):
    """Names an instance whose learning curve the figure `sample_curves` shows."""

    table = "statistics/samples"
    role: str  # What the curve is an example of.
    instance: int


@dataclass(frozen=True)
class Claim(TableRow):
    """Holds one claim of a paper, with its verdict and what was measured for it."""

    table = "statistics/claims"
    claim: str  # What the paper says.
    quantity: str  # What was measured for it.
    measured: str  # The value and its standard error, as text.
    value: float
    stderr: float
    holds: bool  # Whether the verdict is `holds`.
    verdict: str = "inconclusive"  # One of `holds`, `fails` and `inconclusive`.
    paper: str = "Ghiassian & Sutton (2021)"


@dataclass(frozen=True)
class StreamFacts(TableRow):
    """Says what a stream's errors were measured on."""

    table = "stream"
    features: int  # How many there are.
    active: int  # How many features a step lists, or 0 if they are dense.
    evaluate_every: int
    held_out: int  # How many steps of each run are held out.
    evaluation_states: int  # How many states have true values.
    value_stderr: float  # The root mean square of the evaluation states' standard errors.
    on_policy: bool = False  # Whether it is known that every ρ is 1.
    outside_box: int = 0  # How many states of a log's runs are outside its coding's box.
    returns: int = 0  # How many held-out steps of the sweep have a return that counts.
    effective_returns: float = math.nan  # How many on-policy returns those are worth.
    return_floor: float = math.nan  # The lowest return error that any weights have.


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
