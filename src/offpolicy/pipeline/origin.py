"""Says what a study's shards are made from, in parts that can be compared one by one.

A shard's name is one digest of all of this, so it cannot tell what has changed. The record's
receipt keeps the parts. They tell an edit from an upgrade, and name the key that was edited.
"""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offpolicy.common.digests import digest, logic_digest, source_digest
from offpolicy.experiment.experiment import RECORDED_INPUTS, Experiment
from offpolicy.pipeline.corrections import CORRECTIONS
from offpolicy.pipeline.plan import module_of
from offpolicy.pipeline.record import recorded_name
from offpolicy.simulation.source import Source
from offpolicy.store.parquet import FORMAT_VERSION

# The keys of an experiment that decide the shards of each step, apart from its task and rules.
SETTINGS = {
    "sweep": ("seed", "runs", "steps", "episodes", "evaluate_every", "final_share", "measures"),
    "rerun": ("rerun_runs", "select_by"),
}


@dataclass(frozen=True)
class Identity:
    """Identifies a rule or a user's measure. An empty field is unknown."""

    name: str  # A built-in rule's name, or a path in the record that changes with the files.
    digest: str = ""  # Of what it computes. A change to our tracer may change this too.
    code: str = ""  # Of a user's code, as it is written.
    is_compiled: bool | None = None


@dataclass(frozen=True)
class Origin:
    """Holds all that decides a study's shards, but its grids. An empty digest is unknown.

    Folders store it. So a new field needs a default, or their shards could not be kept.
    """

    settings: dict[str, Any]
    rules: dict[str, Identity]  # By label.
    measures: list[Identity]  # The user's.
    data: dict[str, str]  # By step: a digest of the task, and of the data behind its runs.
    code: str  # A digest of our code that simulates.
    # These two change no number. But when they change, the same task or rule may get a new digest.
    reading: str  # A digest of our code that reads tasks and traces rules.
    inspecting: str  # And of all that turns a user's code into a digest, if there is any.
    corrections: int  # How many of `CORRECTIONS` there were.

    @classmethod
    def of(cls, experiment: Experiment, source: Source) -> "Origin":
        rules = {}
        for name, label in experiment.labels.items():
            program, rule = label.program, label.program.user_rule
            path = recorded_name(label.reference, label.sources) if rule else label.algorithm
            code = rule.digest if rule else ""
            rules[name] = Identity(path, program.digest, code, not program.obstacle)
        custom = experiment.measures.custom.values()
        measures = [
            Identity(recorded_name(m.reference, m.sources), m.digest, code=m.digest) for m in custom
        ]
        keys = experiment.schedule.keys | {
            "seed": experiment.seed,
            "runs": experiment.runs,
            "rerun_runs": experiment.rerun_runs,
            "measures": list(experiment.measures.names),
            "select_by": experiment.measures.select_by,
        }
        ours = logic_digest(module_of("sweep")), logic_digest(module_of("rerun")), source.code_key
        has_user_code = measures or any(rule.code for rule in rules.values())
        return cls(
            keys,
            rules,
            measures,
            data_keys(experiment, source),
            code=digest(FORMAT_VERSION, ours),
            reading=source_digest("offpolicy.experiment.reading"),
            inspecting=_inspecting() if has_user_code else "",
            corrections=len(CORRECTIONS),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Origin":
        rules = {label: Identity(**rule) for label, rule in stored["rules"].items()}
        measures = [Identity(**measure) for measure in stored["measures"]]
        return replace(cls(**stored), rules=rules, measures=measures)

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Origin":
        """Returns what a `resolved.yaml` tells, for a folder of a release that kept no origin."""
        settings = {key: record[key] for keys in SETTINGS.values() for key in keys if key in record}
        settings.setdefault("rerun_runs", record["runs"])
        if settings.get("evaluate_every") == 1:
            del settings["evaluate_every"]
        # A user's measure is `resolved/…/file.py:name`, or `(the Python function name)`.
        names = [text.replace(":", " ").rstrip(")").split()[-1] for text in record["measures"]]
        measures = [
            Identity(text if text.startswith(f"{RECORDED_INPUTS}/") else "")
            for text, name in zip(record["measures"], names, strict=True)
            if text != name
        ]
        rules = {
            name: Identity(grid["algorithm"]) for name, (grid, *_) in record["algorithms"].items()
        }
        return cls(settings | {"measures": names}, rules, measures, {}, "", "", "", corrections=0)


def _inspecting() -> str:
    ours = logic_digest("offpolicy.usercode.packing")
    return digest(ours, sys.implementation.cache_tag, np.__version__)


def data_keys(experiment: Experiment, source: Source) -> dict[str, str]:
    return {"sweep": source.key(experiment.runs), "rerun": source.key(experiment.rerun_range.stop)}
