"""What each command does."""

import os
import re
import sys
from argparse import Namespace
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.launch import bundled, printing
from offpolicy.launch.session import DRY_RUN, Launch
from offpolicy.pipeline.jobs import available_cores
from offpolicy.report import terminal

# Snakemake's options that say where jobs run, and so change nothing when there are none.
_CORES = {"-c", "--cores"}
_CLUSTER = {"--profile", "--executor", "-e"}


def _last_step(arguments: Namespace) -> str:
    return "reduce" if arguments.no_figures else "report"


def run_command(arguments: Namespace) -> int:
    options: list[str] = arguments.snakemake
    flags = {word.partition("=")[0] for word in options if word.startswith("-")}
    flags |= {f"-{letter}" for f in flags if re.fullmatch("-[npkF]+", f) for letter in f[1:]}
    flags = {re.sub(r"^-c(\d+|all)$", "-c", flag) for flag in flags}
    launch = Launch(arguments.files, arguments.config, arguments.out, _last_step(arguments), flags)
    study = launch.study
    # Loading Snakemake takes seconds, so see first whether it has anything to do.
    if not flags - _CORES - _CLUSTER and not any(study.plan(1).jobs.values()):
        print(f"{printing.size(study)}. Nothing to be done.", file=sys.stderr)
        print(terminal.winners(study.folder.path))
        return 0
    if arguments.jobs:
        options = [*options, "--jobs", arguments.jobs]
    elif not flags & (_CORES | _CLUSTER) and "SNAKEMAKE_PROFILE" not in os.environ:
        options = [*options, "--cores", "all"]
    if not flags - _CORES:
        options = [*options, "--quiet", "all"]
    return launch.drive(options)


def plan_command(arguments: Namespace) -> None:
    from offpolicy.cli.estimate import describe_plan

    launch = Launch(
        arguments.files, arguments.config, arguments.out, _last_step(arguments), DRY_RUN
    )
    given = (arguments.jobs or "").isdigit()
    print(describe_plan(launch.study, int(arguments.jobs) if given else available_cores()))


def _write_new(files: dict[Path, str]) -> None:
    for path, text in files.items():
        if path.exists() and path.read_bytes() != text.encode():
            raise InputError(f"{path}: exists already. Move it away, or write somewhere else.")
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        print(f"Wrote {path}", file=sys.stderr)


def init_command(arguments: Namespace) -> None:
    sources = {
        "experiment.yaml": bundled.STARTER,
        "cluster/slurm/config.yaml": bundled.SLURM_PROFILE,
    }
    _write_new(
        {arguments.folder / name: s.read_text(encoding="utf-8") for name, s in sources.items()}
    )
    print("In that folder: offpolicy run experiment.yaml")


def list_command(arguments: Namespace) -> None:
    from offpolicy.cli.listing import print_catalogue

    print_catalogue()


def check_command(arguments: Namespace) -> int:
    from offpolicy.cli.check import check_file

    return check_file(arguments.file)


def import_command(arguments: Namespace) -> None:
    from offpolicy.experiment.importing import import_experiment

    text, notes = import_experiment(arguments.files)
    for note in notes:
        print(note, file=sys.stderr)
    if arguments.out:
        _write_new({arguments.out: text})
    else:
        print(text, end="")


def compare_command(arguments: Namespace) -> None:
    from offpolicy.cli.compare import compare

    compare(arguments.folders, arguments.out)
