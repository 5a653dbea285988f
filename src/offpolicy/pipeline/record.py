"""Writes a study's record: an experiment file with nothing left to defaults or other folders."""

import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from offpolicy.common.digests import digest
from offpolicy.common.version import __version__
from offpolicy.experiment.experiment import RECORD, RECORDED_INPUTS, Experiment, Files, SharedFile
from offpolicy.experiment.grids import yaml_key
from offpolicy.experiment.label import Label
from offpolicy.experiment.stored import A_FUNCTION
from offpolicy.inputs.yaml_file import to_yaml
from offpolicy.store.folder import link_or_copy
from offpolicy.store.parquet import FORMAT_VERSION

_LIBRARIES = ("numpy", "llvmlite", "pyarrow", "scipy", "matplotlib", "snakemake")
_HEADER = (
    "# The experiment behind this folder. To repeat it: offpolicy run resolved.yaml --out DIR\n"
)


def record_key(experiment: Experiment) -> str:
    """Returns a digest of what the record says that changes no number, such as names and code."""
    labels = [
        (label.name, label.grids, label.reference, sorted(label.sources.items()))
        for label in experiment.labels.values()
    ]
    measures = [
        (measure.reference, sorted(measure.sources.items()))
        for measure in experiment.measures.custom.values()
    ]
    names = experiment.name, experiment.data.name, experiment.criterion
    return digest(names, experiment.record.digest, labels, measures, __version__)


def recorded_name(reference: str | None, sources: dict[str, bytes]) -> str:
    """Returns a function's path in the record, which changes with its files. It may have none."""
    return f"{_directory_of(sources)}/{reference}" if reference else ""


def _directory_of(sources: dict[str, bytes]) -> str:
    return f"{RECORDED_INPUTS}/rules-{digest(sorted(sources.items()))[:8]}"


def record_files(experiment: Experiment) -> Files:
    """Returns the record, and copies of the inputs that it names."""
    task, measures = experiment.record, experiment.measures
    files = dict(task.files)

    def function(name: str, reference: str | None, sources: dict[str, bytes]) -> str:
        """Returns how the record names a user's function, and copies the files that it is in."""
        if reference is None:
            return f"{A_FUNCTION} {name})"
        directory = _directory_of(sources)
        files.update({f"{directory}/{file}": content for file, content in sources.items()})
        return recorded_name(reference, sources)

    def grids_of(label: Label) -> list[dict[str, Any]]:
        algorithm = label.algorithm
        if label.program.user_rule:
            algorithm = function(algorithm, label.reference, label.sources)
        return [
            {"algorithm": algorithm} | {yaml_key(name): list(v) for name, v in grid.items()}
            for grid in label.grids
        ]

    custom = [function(name, m.reference, m.sources) for name, m in measures.custom.items()]
    keys = {
        "name": experiment.name,
        "task": task.keys["task"],
        "runs": experiment.runs,
        "rerun_runs": experiment.rerun_runs,
        **experiment.schedule.keys,
        "seed": experiment.seed,
        "select_by": measures.select_by,
        "criterion": experiment.criterion,
        "measures": [*measures.built_in, *custom],
        **task.keys,
        "algorithms": {name: grids_of(label) for name, label in experiment.labels.items()},
        "provenance": {
            "format_version": FORMAT_VERSION,
            "task": experiment.data.name,
            **task.rerun_origins,
            **task.notes,
            "versions": _versions(),
        },
    }
    return files | {RECORD: (_HEADER + to_yaml(keys)).encode()}


def write_files(files: Files, folder: Path, workspace: Path) -> None:
    """Writes a record's files. A shared one is a link to the workspace's one copy."""
    for name, content in files.items():
        file = folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            file.write_bytes(content)
        elif isinstance(content, SharedFile):
            original = workspace / f"{content.key}{file.suffix}"
            if not original.exists():
                content.write(original)
            link_or_copy(original, file)
        else:
            content(file)


@cache
def _versions() -> dict[str, str]:
    ours = {"offpolicy": __version__, "python": platform.python_version()}
    return ours | {library: metadata.version(library) for library in _LIBRARIES}


def record_of_tasks(name: str, top: Path, folders: list[str]) -> Files:
    """Returns the record of an experiment with `tasks`, made of those in its tasks' folders."""

    def from_the_top(value: Any, folder: str) -> Any:
        if isinstance(value, dict):
            return {key: from_the_top(member, folder) for key, member in value.items()}
        if isinstance(value, list):
            return [from_the_top(item, folder) for item in value]
        is_path = isinstance(value, str) and value.startswith(f"{RECORDED_INPUTS}/")
        return f"{folder}/{value}" if is_path else value

    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    tasks = {
        folder: from_the_top(yaml.load((top / folder / RECORD).read_bytes(), loader), folder)
        for folder in folders
    }
    return {RECORD: (_HEADER + to_yaml({"name": name, "tasks": tasks})).encode()}
