"""Names shards, and knows them by their names.

A shard is named `<label>-<key>-<instances>.parquet`. The key covers all that decides its numbers,
so a shard is either right for an experiment or has a name that the experiment never asks for.
"""

import re
from pathlib import Path

from offpolicy.common.arrays import Ints
from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.pipeline.corrections import corrections_of
from offpolicy.pipeline.origin import SETTINGS, Origin
from offpolicy.pipeline.run_parts import run_parts
from offpolicy.simulation.source import Source

_SHARD_NAME = re.compile(r"[a-z0-9_]*-[0-9a-f]{16}-[0-9a-f]{16}\.parquet")


def shard_files(directory: Path) -> list[Path]:
    """Returns the shards in a directory, and none of the user's files."""
    return sorted(file for file in directory.glob("*.parquet") if _SHARD_NAME.fullmatch(file.name))


def prefix_of(file: Path) -> str:
    """Returns the part of a shard's name that has its label and key."""
    return file.name.rpartition("-")[0]


def prefixes_of(
    experiment: Experiment, source: Source, origin: Origin, label: Label
) -> dict[str, dict[range, str]]:
    """Returns the start of the names of a label's shards, by step and part of the runs."""
    program = label.program
    # Rules and tasks count by their values, so the code that reads them is not in this.
    sweep = (
        (origin.code, corrections_of(experiment, label)),
        (experiment.schedule, [origin.settings.get(key) for key in SETTINGS["sweep"]]),
        [measure.digest for measure in origin.measures],
        (label.name, label.algorithm, program.digest),
    )
    # The rerun compares a user's kernel with their code, so it depends on that too.
    rerun = (
        sweep,
        [origin.settings[key] for key in SETTINGS["rerun"]],
        origin.rules[label.name].code,
    )
    steps = ("sweep", sweep, experiment.sweep_range), ("rerun", rerun, experiment.rerun_range)
    return {
        step: {
            runs: f"{slug_of(label)}-{digest(key, origin.data[step], runs)}"
            for runs in run_parts(source, program, all_runs)
        }
        for step, key, all_runs in steps
    }


def slug_of(label: Label) -> str:
    """Returns the first part of the names of a label's shards, which other labels may share."""
    return re.sub(r"[^a-z0-9]+", "_", label.name.lower()).strip("_")[:40] or "label"


def shard_path(directory: str, prefix: str, ids: Ints) -> str:
    return f"{directory}/{prefix}-{digest(ids)}.parquet"
