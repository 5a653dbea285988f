"""Carries out each command, given its parsed arguments."""

import sys
from argparse import Namespace
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.machine import available_cores
from offpolicy.common.trust import running_no_stored_code
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import default_folder
from offpolicy.launch import bundled
from offpolicy.pipeline.step_table import STEPS
from offpolicy.pipeline.suite import Suite


def _suite(arguments: Namespace) -> Suite:
    """Reads the experiment, or the race, that the arguments of `run` or `plan` name."""
    if arguments.rules:
        from offpolicy.cli.race import read_race

        experiments = read_race(arguments.rules, arguments.files, arguments.config)
    else:
        files = arguments.files or [bundled.default_experiment()]
        experiments = read_experiments(*files, overrides=arguments.config)
    goals = ["reduce"] if arguments.no_figures else STEPS
    out = arguments.out or default_folder(experiments.name)
    return Suite(experiments, Path(arguments.directory or "", out), goals)


def run_command(arguments: Namespace) -> int:
    from offpolicy.launch.driver import drive

    jobs = ["--jobs", arguments.jobs] if arguments.jobs else []
    return drive(_suite(arguments), [*arguments.snakemake, *jobs], arguments.directory)


def plan_command(arguments: Namespace) -> None:
    from offpolicy.cli.estimate import describe_plan

    given = (arguments.jobs or "").isdigit()
    print(describe_plan(_suite(arguments), int(arguments.jobs) if given else available_cores()))


def show_command(arguments: Namespace) -> None:
    from offpolicy.report.folder_answer import shown

    with running_no_stored_code():
        print(shown(arguments.folder.expanduser()))


def _write_new(files: dict[Path, str]) -> None:
    """Writes the files, or none of them if one would replace something else."""
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path}: exists already. Move it away, or write somewhere else.")
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        print(f"Wrote {path}", file=sys.stderr)


def init_command(arguments: Namespace) -> None:
    """Writes a starter experiment and the files for a cluster."""
    sources = {"experiment.yaml": bundled.STARTER}
    sources |= {name: bundled.ROOT / name for name in bundled.CLUSTER_FILES}
    _write_new(
        {arguments.folder / name: s.read_text(encoding="utf-8") for name, s in sources.items()}
    )
    for name in sources:
        if name.endswith(".sh"):
            (arguments.folder / name).chmod(0o755)
    print("In that folder: offpolicy run experiment.yaml")


def list_command(arguments: Namespace) -> None:
    from offpolicy.cli.listing import print_catalogue

    print_catalogue()


def check_command(arguments: Namespace) -> int:
    from offpolicy.cli.check import check_file

    return check_file(arguments.file)


def import_command(arguments: Namespace) -> None:
    """Turns JSON experiments into YAML, and prints or writes that."""
    from offpolicy.experiment.importing import import_experiment

    text, notes = import_experiment(arguments.files)
    for note in notes:
        print(note, file=sys.stderr)
    if arguments.out:
        _write_new({arguments.out: text})
    else:
        print(text, end="")


def compare_command(arguments: Namespace) -> None:
    from offpolicy.cli.compare_folders import compare

    compare(arguments.folders, arguments.out, arguments.trust)
