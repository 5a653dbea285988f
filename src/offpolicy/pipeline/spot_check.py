"""Simulates a few stored instances again, to see whether today's code gives the same numbers."""

from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Columns, Ints
from offpolicy.common.formatting import spread
from offpolicy.experiment.label import Label
from offpolicy.pipeline.notices import UPGRADED
from offpolicy.simulation import scores
from offpolicy.simulation.selection import needed_means
from offpolicy.simulation.source import Source
from offpolicy.store.parquet import read_about, read_columns, take

# Another CPU rounds otherwise. An error near 0 may differ by a share of the error at the start.
TOLERANCE, _TOLERANCE_NEAR_ZERO = 1e-9, 1e-12


def why_it_differs(
    source: Source, label: Label, file: Path, runs: range, count: int, is_exact: bool
) -> str | None:
    """Simulates `count` of a shard's instances, and says how they differ from it if they do."""
    stored, about = read_columns(file), read_about(file)
    stored = take(stored, _sample(label, stored, source.measures.select_by, count))
    fresh, fresh_about = scores.simulate(source, label, label.rows_of(stored["instance"]), runs)
    if stored.keys() != fresh.keys():
        return "this release stores other columns"
    pairs = [(stored[name], fresh[name]) for name in fresh]
    initial = np.array([*fresh_about["initial_errors"].values()])
    pairs.append((np.array([*about["initial_errors"].values()]), initial))
    pairs.append((np.array(about.get("returns", [])), np.array(fresh_about["returns"])))
    if not all(
        agree(old, new, near_zero=_TOLERANCE_NEAR_ZERO * initial.max()) for old, new in pairs
    ):
        return f"{UPGRADED}, and a sample of the stored results now comes out otherwise"
    if is_exact and not all(agree(old, new, tolerance=0) for old, new in pairs):
        return "the rule runs uncompiled, and its stored results may be from a faulty kernel"
    return None


def _sample(label: Label, stored: Columns, measure: str, count: int) -> Ints:
    """Returns places in a shard: of its best instance, and of others from all over its grid."""
    places = np.flatnonzero(label.rows_of(stored["instance"]) >= 0)
    best = places[np.argmin(stored[needed_means(measure)[0]][places])]
    return np.unique([best, *spread(places.tolist(), count - 1)])


def agree(old: Array, new: Array, tolerance: float = TOLERANCE, near_zero: float = 0) -> bool:
    """Tells whether two arrays are equal, up to a relative tolerance if they hold floats."""
    if old.shape != new.shape:
        return False
    if np.ma.getmaskarray(new).all():  # A column of nulls, as √VE's are if it is not measured.
        return True
    if new.dtype.kind != "f":
        return bool(np.array_equal(old, new))
    return bool(np.allclose(old, new, rtol=tolerance, atol=near_zero, equal_nan=True))
