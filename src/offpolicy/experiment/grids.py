"""Reads the `algorithms` and `grid` keys of an experiment."""

import inspect
import math
import re
from pathlib import Path

from offpolicy.algorithms.catalogue import CATALOGUE, builtin_name, display_order
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.common.errors import InputError, quoted, suggest
from offpolicy.common.text import plain_name
from offpolicy.experiment.label import Grid, Label
from offpolicy.experiment.rule_file import RuleFile, as_algorithm, read_rule_file
from offpolicy.inputs.entry import Entry
from offpolicy.tracer.graph import Program
from offpolicy.tracer.tracing import defined_at, trace

MAX_INSTANCES = 5_000_000
MAX_LABELS = 1000
_MAX_LABEL_LENGTH = 200
_RULE_IN_FILE = re.compile(r"(.+\.py)(?:\s*::?\s*(\w+))?", re.IGNORECASE)
# Parameters become columns, beside these.
_RESERVED = re.compile(
    r"instance|label|algorithm|run|step|mean|stderr|criterion|measure|unstable|diverged_runs"
    r"|other_parameters|(auc|final|pbe|sweep|rerun|curve)(_.*)?"
)
_ABOVE_ZERO = (math.ulp(0), math.inf, "above 0")
_FRACTION = (0, 1, "from 0 to 1")
_RANGES = {"alpha": _ABOVE_ZERO, "lambda_": _FRACTION}
_NOT_NEGATIVE = (0, math.inf, "of 0 or more")
_BUILTIN_RANGES = _RANGES | {
    "eta": _NOT_NEGATIVE,
    "beta": _FRACTION,
    "zeta": _FRACTION,
    "reg": _NOT_NEGATIVE,
}


def yaml_key(parameter: str) -> str:
    return "lambda" if parameter == "lambda_" else parameter


def read_labels(algorithms: Entry, grid: Entry, size: int = 0) -> dict[str, Label]:
    """`size` is the number of features."""
    labelled = _labelled(algorithms)
    if not 0 < len(labelled) <= MAX_LABELS:
        raise algorithms.error(f"give from 1 to the limit of {MAX_LABELS:,} labels, such as `td:`.")
    files: dict[Path, RuleFile] = {}
    found = {label: _find(label, entry, files) for label, entry in labelled.items()}
    common = grid.keys({*PARAMETERS, *(p for rule in found.values() for p in rule[1].parameters)})
    for values in common.values():
        _values(values)

    labels, instances = [], 0
    for label, (name, algorithm, file) in found.items():
        entry = labelled[label]
        program = checked_program(algorithm)
        grids = [_grid(item, common, name, algorithm) for item in entry.items()]
        instances += sum(math.prod(map(len, grid.values())) for grid in grids)
        if instances > MAX_INSTANCES:
            raise entry.error(
                f"makes {instances:,} instances, past the limit of {MAX_INSTANCES:,}. "
                "Use fewer values, or split the experiment."
            )
        reference, sources = file or (None, {})
        labels.append(Label(label, name, program, grids, reference, sources))
    labels.sort(key=lambda each: display_order(each.name, each.algorithm))
    return {each.name: each for each in labels}


def _labelled(algorithms: Entry) -> dict[str, Entry]:
    """Each label's entry. A list of labels does as well as a mapping."""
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
    return [
        member
        for item in entry.items()
        for key, member in item.members().items()
        if plain_name(key) == "algorithm"
    ]


def _find(
    label: str, entry: Entry, files: dict[Path, RuleFile]
) -> tuple[str, Algorithm, tuple[str, dict[str, bytes]] | None]:
    """The algorithm's name in the tables, the algorithm, and its file if it has one."""
    named = _named_algorithms(entry) or [Entry(label, entry.source, entry.line, entry.path)]
    for other in named[1:]:
        if other.value != named[0].value:
            raise other.error("a label has one algorithm. Give this one a label of its own.")
    choice = named[0]
    if callable(choice.value):
        algorithm = as_algorithm(choice.value)
        return _own_name(algorithm.name), algorithm, None
    if name := builtin_name(choice.text()):
        return name, CATALOGUE[name].algorithm, None
    match = _RULE_IN_FILE.fullmatch(choice.text())
    if not match:
        raise choice.error(
            f"unknown algorithm {quoted(choice.value)}. {suggest(choice.text(), CATALOGUE)} "
            "For a label of your own, add `algorithm: td` or `algorithm: file.py:function`."
        )
    path = choice.file_named(match[1])
    if path not in files:
        files[path] = read_rule_file(path)
    file = files[path]
    only = list(file.algorithms()) if len(file.algorithms()) == 1 else [label]
    function = match[2] or only[0]
    if function not in file.functions():
        raise choice.error(
            f"{path} has no function {quoted(function)}. {suggest(function, file.functions())}"
        )
    source = f"{path.name}:{function}", file.sources
    return _own_name(function), as_algorithm(file.names[function]), source


def _own_name(function: str) -> str:
    """A user's `td` must not pass for the built-in one."""
    return f"own_{function}" if function in CATALOGUE else function


def checked_program(algorithm: Algorithm) -> Program:
    """The rule's program, once its signature is seen to fit the tables."""

    def refuse(problem: str) -> InputError:
        return InputError(f"{defined_at(algorithm)}: {problem}")

    for argument in list(inspect.signature(algorithm.rule).parameters.values())[2:]:
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise refuse(f"'{argument}' cannot be swept. Give each parameter a name of its own.")
    if "alpha" not in algorithm.parameters:
        raise refuse("the rule has no step size. Write it as rule(s, t, alpha, …).")
    spellings = {plain_name(name): name for name in PARAMETERS}
    for name, default in algorithm.parameters.items():
        if _RESERVED.fullmatch(plain_name(name)):
            raise refuse(f"'{name}' is the name of a column of results. Rename the parameter.")
        if (same := spellings.setdefault(plain_name(name), name)) != name:
            raise refuse(f"'{name}' reads as '{same}' in YAML. Call it that, or something else.")
        if default is not None:
            Entry(default, defined_at(algorithm), path=name).number()
    return trace(algorithm)


def _values(entry: Entry) -> dict[float, Entry]:
    values = {value: item for item in entry.items() for value in item.numbers()}
    if not values:
        raise entry.error("has no values. Give at least one.")
    return values


def _grid(entry: Entry, common: dict[str, Entry], name: str, algorithm: Algorithm) -> Grid:
    takes = ", ".join(map(yaml_key, algorithm.parameters))
    lacks = {plain_name(p) for p in PARAMETERS} - set(map(plain_name, algorithm.parameters))
    for key, member in entry.members().items():
        if plain_name(key) in lacks:
            raise member.error(f"{name} has no such parameter. It takes {takes}.")
    given = common | entry.keys(["algorithm", *algorithm.parameters])
    ranges = _BUILTIN_RANGES if name in CATALOGUE else _RANGES
    grid = {}
    for parameter, default in algorithm.parameters.items():
        if parameter not in given and default is None:
            key = yaml_key(parameter)
            raise entry.error(f"'{key}' is missing. Add `{key}: …` here, or under `grid`.")
        values = _values(
            given.get(parameter) or Entry(default, defined_at(algorithm), path=parameter)
        )
        low, high, allowed = ranges.get(parameter, (-math.inf, math.inf, ""))
        for value, item in values.items():
            if not low <= value <= high:
                raise item.error(f"{value:g} is out of range. Give a number {allowed}.")
        grid[parameter] = tuple(sorted(values))
    return grid
