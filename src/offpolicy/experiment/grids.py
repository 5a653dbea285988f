"""Reads the `algorithms` and `grid` keys of an experiment."""

import math
import re
from pathlib import Path

from offpolicy.algorithms.catalogue import (
    CATALOGUE,
    builtin_name,
    display_order,
    known_as,
    names_for,
    users_name,
)
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.literals import to_text
from offpolicy.algorithms.parameters import PARAMETERS, RANGES, Grid
from offpolicy.algorithms.problems import Problem
from offpolicy.common.errors import InputError, quoted, suggest, warn
from offpolicy.common.text import plain_name
from offpolicy.experiment.label import Label
from offpolicy.experiment.values import kind_of, merge_rounding, read_literals, read_values
from offpolicy.inputs.entry import Entry
from offpolicy.tracer.tracing import trace
from offpolicy.usercode.files import IN_A_FILE, PythonFile, as_algorithm, read_python_file
from offpolicy.usercode.uses import table_arguments

MAX_INSTANCES = 5_000_000
MAX_LABELS = 1000
_MAX_LABEL_LENGTH = 200
# Parameters become columns, beside these.
_RESERVED = re.compile(
    r"instance|label|algorithm|run|step|mean|stderr|criterion|measure|unstable|diverged_runs"
    r"|other_parameters|(auc|final|pbe|sweep|rerun|curve)(_.*)?"
)
# What a rule may call a parameter that the experiment gives under its usual name.
_LOOKALIKES = {
    "lambda_": re.compile(r"l|la?m+b?d?a?|trace_decay"),
    "alpha": re.compile(r"lr|step_?size|learning_rate"),
}


def yaml_key(parameter: str) -> str:
    """Returns a parameter's key in YAML, where `lambda` needs no underscore."""
    return "lambda" if parameter == "lambda_" else parameter


def read_labels(algorithms: Entry, grid: Entry, size: int, problem: Problem) -> dict[str, Label]:
    """Returns the labels in display order, for a task with `size` features and this problem."""
    labelled = _labelled(algorithms)
    if not 0 < len(labelled) <= MAX_LABELS:
        raise algorithms.error(f"give from 1 to the limit of {MAX_LABELS:,} labels, such as `td:`.")
    files: dict[Path, PythonFile] = {}
    found = {label: _find(label, entry, files, problem) for label, entry in labelled.items()}
    for label, (name, algorithm, _) in found.items():
        if _is_built_in(name, algorithm) and CATALOGUE[name].problem != problem:
            raise labelled[label].error(_wrong_problem(name, problem))
    common = grid.keys({*PARAMETERS, *(p for rule in found.values() for p in rule[1].parameters)})
    for name in common.keys() & set(PARAMETERS):
        read_values(common[name], float)

    grids: dict[str, list[Grid]] = {}
    instances = 0
    for label, (name, algorithm, _) in found.items():
        entry = labelled[label]
        _check_signature(algorithm)
        grids[label] = [_grid(item, common, name, algorithm) for item in entry.items()]
        _fill_in_optional(grids[label], algorithm)
        instances += sum(math.prod(map(len, grid.values())) for grid in grids[label])
        if instances > MAX_INSTANCES:
            raise entry.error(
                f"makes {instances:,} instances, past the limit of {MAX_INSTANCES:,}. "
                "Use fewer values, or split the experiment."
            )
    _require_one_kind(grids, labelled)
    _warn_of_unused(common, grids)
    merge_rounding([grid for of_label in grids.values() for grid in of_label])

    labels = []
    for label, (name, algorithm, file) in found.items():
        program = trace(algorithm, grids[label], size, built_in=_is_built_in(name, algorithm))
        reference, sources = file or (None, {})
        labels.append(Label(label, name, program, grids[label], reference, sources))
    labels.sort(key=lambda each: display_order(each.name, known_as(each.algorithm, problem)))
    return {each.name: each for each in labels}


def _labelled(algorithms: Entry) -> dict[str, Entry]:
    """Returns each label's entry. A list of labels does as well as a mapping."""
    labelled: dict[str, Entry] = {}
    for item in algorithms.items():
        empty = Entry(None, item.source, item.line, item.path)
        for written, entry in (item.members() if item.is_mapping else {item.text(): empty}).items():
            if not 0 < len(written) <= _MAX_LABEL_LENGTH or not written.isprintable():
                raise entry.error(f"give a label of 1 to {_MAX_LABEL_LENGTH} visible characters.")
            if entry.is_list and not entry.items():
                raise entry.error("is an empty list. Give a grid, or remove the brackets.")
            # A label that is itself the algorithm is spelt one way, however it was written.
            label = written if _named_algorithms(entry) else builtin_name(written) or written
            if label in labelled:
                raise entry.error(
                    f"repeats {quoted(labelled[label].path)}. Keep one, or give this one a label "
                    "of its own and an `algorithm`."
                )
            labelled[label] = entry
    return labelled


def _named_algorithms(entry: Entry) -> list[Entry]:
    """Returns the `algorithm` key of each of a label's grids that has one."""
    return [
        member
        for item in entry.items()
        for key, member in item.members().items()
        if plain_name(key) == "algorithm"
    ]


def _find(
    label: str, entry: Entry, files: dict[Path, PythonFile], problem: Problem
) -> tuple[str, Algorithm, tuple[str | None, dict[str, bytes]] | None]:
    """Returns a label's algorithm, with its name in the tables and its file if it has one."""
    named = _named_algorithms(entry) or [Entry(label, entry.source, entry.line, entry.path)]
    for other in named[1:]:
        if other.value != named[0].value:
            raise other.error("a label has one algorithm. Give this one a label of its own.")
    choice = named[0]
    if callable(choice.value):
        algorithm = as_algorithm(choice.value)
        return users_name(algorithm.name, problem), algorithm, None
    if name := builtin_name(choice.text()):
        return name, CATALOGUE[name].algorithm, None
    match = IN_A_FILE.fullmatch(choice.text())
    if not match:
        guess = suggest(choice.text(), names_for(problem) or CATALOGUE)
        raise choice.error(
            f"unknown algorithm {quoted(choice.value)}. {guess} "
            "For a label of your own, add `algorithm: td` or `algorithm: file.py:function`."
        )
    path = choice.file_named(match[1])
    if path not in files:
        files[path] = read_python_file(path)
    file = files[path]
    only = list(file.algorithms()) if len(file.algorithms()) == 1 else [label]
    function = match[2] or only[0]
    given = file.function(function, choice.error)
    name = users_name(function, problem)
    return name, as_algorithm(given.function), (given.reference, given.sources)


def parameters_of(choice: object) -> list[str]:
    """Returns the parameters of an algorithm, given as an experiment would name it."""
    entry = Entry({"algorithm": choice}, "experiment")
    return list(_find(str(choice), entry, {}, Problem())[1].parameters)


def _is_built_in(name: str, algorithm: Algorithm) -> bool:
    return name in CATALOGUE and CATALOGUE[name].algorithm is algorithm


def _wrong_problem(name: str, problem: Problem) -> str:
    """Returns why a built-in algorithm cannot run on a task with this problem, and what can."""
    solves = CATALOGUE[name].problem
    changes = []
    if solves.action_values != problem.action_values:
        changes.append(f"`values: {'action' if solves.action_values else 'state'}`")
    if solves.average_reward != problem.average_reward:
        changes.append("`average_reward: true`" if solves.average_reward else "a `gamma` instead")
    others = ", ".join(names_for(problem))
    return (
        f"{name} learns {solves.words}, but this task has {problem.words}. Give the task "
        f"{' and '.join(changes)}, or use {f'one of {others}' if others else 'a rule of your own'}."
    )


def _check_signature(algorithm: Algorithm) -> None:
    """Refuses a rule with a parameter that cannot be a column and a key in YAML."""

    def refuse(problem: str) -> InputError:
        return InputError(f"{algorithm.place}: {problem}")

    for argument in algorithm.arguments:
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise refuse(f"'{argument}' cannot be swept. Give each parameter a name of its own.")
    spellings = {plain_name(name): name for name in PARAMETERS}
    for name in algorithm.parameters:
        if _RESERVED.fullmatch(plain_name(name)):
            raise refuse(f"'{name}' is the name of a column of results. Rename the parameter.")
        if (same := spellings.setdefault(plain_name(name), name)) != name:
            raise refuse(f"'{name}' reads as '{same}' in YAML. Call it that, or something else.")


def _require_one_kind(grids: dict[str, list[Grid]], labelled: dict[str, Entry]) -> None:
    """Refuses a parameter that is a number in one label, and text or a boolean in another."""
    first: dict[str, tuple[type, str]] = {}
    words = {float: "a number", bool: "a boolean", str: "text"}
    for label, of_label in grids.items():
        kinds = [(name, type(values[0])) for grid in of_label for name, values in grid.items()]
        for name, kind in kinds:
            other_kind, other = first.setdefault(name, (kind, label))
            if kind is not other_kind:
                raise labelled[label].error(
                    f"'{name}' is {words[kind]} here, and {words[other_kind]} in {other}, but they "
                    "share a column. Rename one of them."
                )


def _warn_of_unused(common: dict[str, Entry], grids: dict[str, list[Grid]]) -> None:
    """Warns of a key under `grid` that no label uses, or that a label spells differently."""
    for name, entry in common.items():
        lacking = {label: first for label, (first, *_) in grids.items() if name not in first}
        problems = [
            f"does not reach {label}, whose parameter is called '{other}'. Call it '{name}'."
            for label, grid in lacking.items()
            for other in grid
            if name in _LOOKALIKES and _LOOKALIKES[name].fullmatch(plain_name(other))
        ]
        if not problems and len(lacking) == len(grids):
            problems = ["is not used, since no algorithm here has that parameter."]
        for problem in problems:
            warn(str(entry.error(problem)))


def _fill_in_optional(grids: list[Grid], algorithm: Algorithm) -> None:
    """Gives all of a label's grids each optional parameter that one sweeps, and no other."""
    for name, default in algorithm.optional.items():
        by_grid = [grid.get(name, (to_text(default),)) for grid in grids]
        values = {value for of_grid in by_grid for value in of_grid}
        is_mixed = len({type(value) for value in values}) > 1
        if is_mixed and (name in PARAMETERS or callable(default)):
            raise InputError(
                f"{algorithm.place}: '{name}' is given in only some of a label's grids. Give it in "
                "all, or give the others a label of their own."
            )
        for grid, of_grid in zip(grids, by_grid, strict=True):
            grid[name] = tuple(sorted(map(to_text, of_grid))) if is_mixed else of_grid
            if values == {to_text(default)}:
                del grid[name]


def _grid(entry: Entry, common: dict[str, Entry], name: str, algorithm: Algorithm) -> Grid:
    """Returns the values of each parameter, from a label's entry, `grid` or its default."""
    takes = ", ".join(map(yaml_key, algorithm.parameters))
    lacks = {plain_name(p) for p in PARAMETERS} - set(map(plain_name, algorithm.parameters))
    for key, member in entry.members().items():
        if plain_name(key) in lacks:
            raise member.error(f"{name} has no such parameter. It takes {takes or 'none'}.")
    given = common | entry.keys(["algorithm", *algorithm.parameters])
    is_built_in = _is_built_in(name, algorithm)
    ranges = RANGES | (CATALOGUE[name].ranges if is_built_in else {})
    required, optional = algorithm.required, algorithm.optional
    tables = table_arguments(algorithm)
    grid: Grid = {}
    for parameter, default in algorithm.parameters.items():
        if parameter not in given and parameter in required:
            key = yaml_key(parameter)
            raise entry.error(f"'{key}' is missing. Add `{key}: …` here, or under `grid`.")
        if parameter not in given and (parameter in optional or parameter in tables):
            continue
        written = given.get(parameter) or Entry(default, algorithm.place, path=parameter)
        takes_literals = parameter in optional and parameter not in PARAMETERS
        if takes_literals and (texts := read_literals(written, default)):
            grid[parameter] = tuple(sorted(set(texts)))
            continue
        kind = kind_of(parameter, None if parameter in optional else default, written)
        values = read_values(written, kind, infinite=not is_built_in and parameter not in RANGES)
        for value, item in values.items():
            if parameter in ranges and float(value) not in ranges[parameter]:
                raise item.error(f"{value:g} is out of range. Give {ranges[parameter].wording}.")
        grid[parameter] = tuple(sorted(values))
    return grid
