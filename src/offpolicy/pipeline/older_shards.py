"""Finds a label's shards from an earlier offpolicy, and judges whether they still hold."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offpolicy.experiment.label import Label
from offpolicy.pipeline.earlier_study import EarlierStudy
from offpolicy.pipeline.gathering import LabelShards
from offpolicy.pipeline.notices import UPGRADED
from offpolicy.pipeline.plan import Shard
from offpolicy.pipeline.shard_names import prefix_of
from offpolicy.simulation import selection
from offpolicy.store.columns import of_measure
from offpolicy.store.parquet import read_columns


class OlderShard(NamedTuple):
    file: Path
    runs: range


def older_shards(label: Label, files: list[Path], measure: str) -> list[OlderShard]:
    """Returns those of some undamaged files that have any of the label's instances."""
    found, scores = [], of_measure(measure, "auc")
    for file in files:
        columns = read_columns(file, ["instance", "first_run", scores])
        if "first_run" not in columns or scores not in columns:  # As in release 0.1's shards.
            continue
        first = int(columns["first_run"][0])
        runs = range(first, first + columns[scores].shape[1])
        if (label.rows_of(columns["instance"]) >= 0).any():
            found.append(OlderShard(file, runs))
    return sorted(found, key=lambda shard: shard.runs.start)


def why_not_kept(
    earlier: EarlierStudy,
    label: Label,
    found: list[OlderShard],
    parts: Collection[range],
    swept: Sequence[Shard],
) -> str | None:
    """Says why older shards of one step cannot be kept. `swept` is given for the rerun's."""
    if not found:
        return f"{UPGRADED}, and the folder has no shards that it can check"
    prefixes = {(runs, prefix_of(file)) for file, runs in found}
    if max(Counter(runs for runs, _ in prefixes).values()) > 1:
        return f"{UPGRADED}, and the stored shards are of more than one experiment"
    if any(runs not in parts for _, runs in found):
        return f"{UPGRADED}, and shares the runs among the shards in another way"
    if swept and not _has_the_winners(earlier, label, found, swept):
        return f"{UPGRADED}, and the winners may have too"
    return earlier.why_sample_differs(label, list(found))


def _has_the_winners(
    earlier: EarlierStudy, label: Label, rerun: list[OlderShard], swept: Sequence[Shard]
) -> bool:
    """Tells whether the stored rerun is of the instances that today's code would select."""
    if any(shard.missing for shard in swept):
        return False
    measure = earlier.experiment.measures.select_by
    as_found = [replace(shard, path=str(shard.found_in)) for shard in swept]
    means = LabelShards(Path(), as_found, label.name).means(selection.needed_means(measure))
    winners = label.ids[selection.winning_rows(label, means, measure)]
    stored = (read_columns(shard.file, ["instance"])["instance"] for shard in rerun)
    return all(np.array_equal(instances, winners) for instances in stored)
