"""Parses the command line. Each command imports only what it uses."""

import argparse
import os
import re
import sys
from pathlib import Path

from offpolicy.common.errors import InputError
from offpolicy.common.garbage import loading
from offpolicy.common.messages import refusal, show_warnings_plainly
from offpolicy.common.version import __version__
from offpolicy.launch.ctrl_c import exiting_at_ctrl_c

_RULES = re.compile(r"[^-].*\.py(:\w+)?", re.IGNORECASE)
# Snakemake's options whose value may be a Python file.
_TAKES_A_SCRIPT = re.compile(r"-s|--js|--.*(cmd|command|script|file|files)")
# And those whose value may be a YAML file.
_TAKES_YAML = re.compile(r"--[\w-]*(prof|config|metadata)[\w-]*")


def _cores(text: str) -> str:
    """Checks the value of --jobs."""
    if text not in ("all", "unlimited") and not (text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number of jobs. Give 1 or more.")
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="offpolicy", description="Compare off-policy prediction algorithms."
    )
    parser.add_argument("--version", action="version", version=f"offpolicy {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
        )

    run = command(
        "run",
        "run an experiment, or what is left of it",
        "A Python file's rules are raced against tuned baselines on nine small tasks. "
        "Other options go to Snakemake, such as --profile cluster/slurm, --dry-run or --forceall. "
        "--verbose shows its log.",
    )
    plan = command("plan", "show what an experiment would cost, and what is done already")
    for study in (run, plan):
        study.usage = "%(prog)s [EXPERIMENT.yaml | RULES.py[:FUNCTION]] [options]"
        study.add_argument(
            "--out", type=Path, metavar="DIR", help="the result folder, by default results/<name>"
        )
        study.add_argument(
            "-j",
            "--jobs",
            type=_cores,
            metavar="N",
            help="cores to use, by default all; or jobs at once on a cluster",
        )
        study.add_argument(
            "--no-figures",
            action="store_true",
            help="stop at best.parquet, before the statistics and the report",
        )
        study.add_argument(
            "-C",
            "--config",
            nargs="+",
            action="extend",
            default=[],
            metavar="KEY=VALUE",
            help="override a key, as in steps=1000 or grid.lambda=[0,1]",
        )
        study.add_argument("-d", "--directory", type=Path, help=argparse.SUPPRESS)
        study.add_argument(
            "--configfile",
            "--configfiles",
            nargs="+",
            action="extend",
            default=[],
            type=Path,
            help=argparse.SUPPRESS,
        )

    show = command("show", "print the answer and the ranking of a result folder")
    show.add_argument("folder", type=Path, metavar="DIR")
    init = command("init", "write a starter experiment and the files for a cluster")
    init.add_argument("folder", nargs="?", type=Path, default=Path(), metavar="DIR")
    command("list", "show the tasks, algorithms and measures, with their parameters")
    check = command("check", "test the algorithms in a Python file")
    check.add_argument("file", metavar="FILE[:FUNCTION]")
    convert = command("import", "turn the JSON experiments of the paper's program into YAML")
    convert.add_argument("files", nargs="+", type=Path, metavar="JSON", help="files or folders")
    convert.add_argument(
        "-o",
        "--out",
        type=Path,
        metavar="FILE",
        help="the YAML file to write, in place of printing it",
    )
    compare = command("compare", "compare result folders, each relative to its best algorithm")
    compare.add_argument("folders", nargs="+", type=Path, metavar="DIR")
    compare.add_argument(
        "--out",
        type=Path,
        default=Path("results/comparison"),
        metavar="DIR",
        help="by default results/comparison",
    )
    compare.add_argument(
        "--trust",
        action="store_true",
        help="run the Python code in the folders, which the one setting needs",
    )
    return parser


def command_parsers() -> dict[str, argparse.ArgumentParser]:
    """Returns each command's parser by its name. The reference in the docs is made from these."""
    (commands,) = (action for action in _parser()._actions if action.dest == "command")
    assert isinstance(commands.choices, dict)
    return commands.choices


def _is_a_file(word: str) -> bool:
    """Tells whether a word names a file.

    >>> _is_a_file("grid.alpha=" + "1" * 5000)
    False
    """
    try:
        return Path(word).is_file()
    except OSError:  # A value may be longer than any file's name.
        return False


def _rule_file(arguments: argparse.Namespace, rest: list[str]) -> str | None:
    """Takes a file of rules out of the words that are left, or out of those after --config."""
    for words in (rest, arguments.config):
        for position, word in enumerate(words):
            previous = words[position - 1] if position else ""
            is_a_value = "=" in word and not _is_a_file(word.partition(":")[0])
            if (
                _RULES.fullmatch(word)
                and not is_a_value
                and not _TAKES_A_SCRIPT.fullmatch(previous)
            ):
                return words.pop(position)
    return None


def _experiment_files(arguments: argparse.Namespace, rest: list[str]) -> list[Path]:
    """Takes the experiment out of `rest`, where Snakemake's options have their values too."""
    misplaced = [text for text in arguments.config if "=" not in text and _is_a_file(text)]
    arguments.config = [text for text in arguments.config if text not in misplaced]
    for position, word in enumerate(rest):
        previous = rest[position - 1] if position else ""
        named = word.lower().endswith((".yaml", ".yml")) and not _TAKES_YAML.fullmatch(previous)
        if not word.startswith("-") and (position == 0 or named):
            return [Path(rest.pop(position)), *arguments.configfile]
    return [*map(Path, misplaced), *arguments.configfile]


def _dispatch(argv: list[str] | None) -> int:
    """Parses the arguments, runs their command, and returns its exit status."""
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    if arguments.command in ("run", "plan"):
        arguments.rules = _rule_file(arguments, rest)
        arguments.files = _experiment_files(arguments, rest)
    if rest and arguments.command != "run":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.snakemake = rest
    with loading():
        from offpolicy.cli import commands

    show_warnings_plainly()
    return getattr(commands, f"{arguments.command}_command")(arguments) or 0


def main(argv: list[str] | None = None) -> int:
    """Runs the command, prints any refusal plainly, and returns the exit status."""
    # The matrices here are small, and idle BLAS threads spin on the cores that jobs need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with exiting_at_ctrl_c():
            return _dispatch(argv)
    except (InputError, OSError) as error:
        return refusal(error)
