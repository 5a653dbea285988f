"""Writes the parts of the docs that the code already declares.

Such a part stands between `<!-- generated: NAME -->` and `<!-- end -->`. NAME is a function here,
with any arguments after it. A test fails if a part is out of date.
"""

import inspect
import re
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import offpolicy
from offpolicy.algorithms.catalogue import CATALOGUE, names_for
from offpolicy.algorithms.problems import Problem
from offpolicy.cli.listing import with_defaults
from offpolicy.cli.main import command_parsers
from offpolicy.measures.catalogue import MEASURES
from offpolicy.pipeline.step_table import STEPS
from offpolicy.report.terms import TERMS
from offpolicy.store import across_tables, statistics
from offpolicy.tasks.builtin_keys import task_parameters
from offpolicy.tasks.logs.log_columns import UsedBy, known_columns
from offpolicy.tasks.mdp.builtin import TASKS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
GENERATED = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
MB = 1 << 20
# Each constant that is a limit, and what it limits.
LIMITS = {
    "inputs.yaml_file.MAX_BYTES": (
        "Megabytes of an experiment file. A task file may have 16 times as many"
    ),
    "inputs.yaml_file.MAX_VALUES": (
        "Values in it, with aliases expanded. Again 16 times for a task file"
    ),
    "inputs.yaml_file.MAX_DEPTH": "Its levels of nesting",
    "experiment.collection.MAX_TASKS": "Tasks",
    "experiment.grids.MAX_LABELS": "Labels",
    "experiment.grids.MAX_INSTANCES": "Instances",
    "experiment.size_keys.MAX_RUNS": "Runs",
    "experiment.size_keys.MAX_STEPS": "Steps of a run",
    "experiment.reading.MAX_WORK": "Instances × runs × steps",
    "experiment.collection.MAX_CHUNKS": "Chunks",
    "tasks.mdp.description.MAX_STATES": "States of a finite task",
    "tasks.mdp.description.MAX_ACTIONS": "Its actions",
    "tasks.mdp.outcomes.MAX_OUTCOMES": "Its outcomes",
    "tasks.mdp.feature_families.MAX_FEATURES": "Its features",
    "tasks.mdp.feature_keys.MAX_PAIR_NUMBERS": (
        "With action values, its pairs × features, and its pairs × states"
    ),
    "common.arrays._MOST_DENSE_NUMBERS": "Numbers in a sparse matrix, once it is made dense",
    "inputs.sheets.MAX_BYTES": "Megabytes of a data file that is read whole, also when unpacked",
    "inputs.sheets.MAX_CELLS": "Its cells",
    "tasks.streams.steps.WIDEST_DENSE": "Dense features of a stream",
    "tasks.streams.steps.MAX_STREAM_FEATURES": "Listed features of a stream",
    "tasks.streams.steps.MAX_ACTIVE": "Those that are active at once",
    "tasks.logs.evaluation_file.MAX_EVALUATION_BYTES": "Megabytes of a stream's evaluation states",
    "experiment.stream_measures._HELD_OUT_BYTES": (
        "Megabytes of a run's held-out steps that are used"
    ),
    "experiment.stream_measures._MOST_HELD_OUT_IF_WIDE": (
        "Held-out steps that are used, with more features than may be dense"
    ),
    "experiment.measure_keys.MAX_MEASURED_NUMBERS": (
        "Numbers that your measure is given in one run"
    ),
    "tracer.paths.MAX_PATHS": "Ways through the `if`s of a compiled rule",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n".replace("  ", " ") for cells in lines)


def code(*names):
    return ", ".join(f"`{name}`" for name in names)


def sentence(text):
    return (text[0].upper() + text[1:].rstrip(".")).replace("<", "&lt;")


def summary(function):
    """Returns the first sentence of a docstring."""
    return re.split(r"\.(?:\s|$)(?!\d|\()", " ".join(inspect.getdoc(function).split()))[0]


def file(path):
    """Shows a file of the repository."""
    language = {".py": "python", ".yaml": "yaml"}[Path(path).suffix]
    return f"```{language}\n{(ROOT / path).read_text(encoding='utf-8')}```\n"


def algorithms(*flags):
    rows = []
    for name in names_for(Problem("action" in flags, "average" in flags)):
        listing = CATALOGUE[name]
        parameters = {k: v for k, v in listing.algorithm.parameters.items() if k != "alpha"}
        called = ", ".join([listing.title, *listing.aliases])
        rows.append([code(name), called, code(*with_defaults(parameters))])
    return table(["`algorithm`", "Also called", "Parameters beside `alpha`"], rows)


def tasks():
    rows = []
    for name, describe in TASKS.items():
        what = summary(getattr(describe, "func", describe)).removeprefix("Describes ")
        rows.append([code(name), sentence(what), code(*with_defaults(task_parameters(name)))])
    car = with_defaults(task_parameters("mountain_car"))
    rows.append([code("mountain_car"), "A [stream](streams.md#mountain-car)", code(*car)])
    return table(["`task`", "What it is", "Parameters"], rows)


def measures():
    rows = [
        [code(name, *measure.aliases), measure.title, sentence(measure.meaning)]
        for name, measure in MEASURES.items()
    ]
    return table(["Measure", "Shown as", "Meaning"], rows)


def commands():
    rows = []
    for name, parser in command_parsers().items():
        forms = {None: "{}", "?": "[{}]", "+": "{}…"}
        operands = [
            forms[a.nargs].format(a.metavar) for a in parser._actions if not a.option_strings
        ]
        usage = "[FILE]" if name in ("run", "plan") else " ".join(operands)
        rows.append([code(f"offpolicy {name} {usage}".strip()), sentence(parser.description)])
    return table(["Command", "What it does"], rows)


def options():
    commands_of = {}
    for name, parser in command_parsers().items():
        for action in parser._actions:
            if action.option_strings and action.dest != "help" and "SUPPRESS" not in action.help:
                written = f"{', '.join(action.option_strings)} {action.metavar or ''}".strip()
                commands_of.setdefault((written, action.help), []).append(name)
    rows = [[code(key[0]), code(*names), sentence(key[1])] for key, names in commands_of.items()]
    return table(["Option", "Of", "Meaning"], rows)


def steps():
    return table(
        ["Rule", "What it does"], [[code(x.name), sentence(x.purpose)] for x in STEPS.values()]
    )


def workflow():
    """Draws the steps of one study on a finite task, with three chunks."""
    names = [x.name for x in STEPS.values() if x.works_on != "suite" and x.name != "rollout"]
    lines = ["flowchart LR", "  sweep-1 & sweep-2 & sweep-3 --> rerun"]
    for name in names[2:]:
        earlier = [each for each in STEPS[name].needs if each != "sweep"]
        direct = [x for x in earlier if not any(x in STEPS[other].needs for other in earlier)]
        lines.append(f"  {' & '.join(direct)} --> {name}")
    return "```mermaid\n" + "\n".join(lines) + "\n```\n"


def other_names():
    aliases = known_columns(UsedBy.EVALUATION).aliases | known_columns(UsedBy.FINITE).aliases
    aliases |= known_columns(UsedBy.STREAM).aliases
    shown = {name: names for name, names in aliases.items() if not name.endswith("our_prob")}
    shown.pop("target_prob")  # These two are `b` and `pi`.
    rows = [[code(name), code(*others)] for name, others in shown.items() if others]
    return table(["Column", "Other names"], rows)


def columns(module):
    """Lists the tables that a module declares. A field with no comment needs none."""
    module = {"one": statistics, "many": across_tables}[module]
    parts = []
    for kind in statistics.TableRow.__subclasses__():
        if kind.__module__ != module.__name__:
            continue
        comments = dict(
            re.findall(r"^    (\w+): .*  # (.*)", inspect.getsource(kind), re.MULTILINE)
        )
        named = re.findall(
            r"`(\w+)`", " ".join(c for c in comments.values() if c.startswith("With"))
        )
        plain = [f.name for f in fields(kind) if f.name not in (*comments, *named)]
        rows = [[code(name), sentence(meaning)] for name, meaning in comments.items()]
        what = summary(kind)
        heading = f"**`{kind.table}`**: a row {what[0].lower()}{what[1:]}."
        rest = f" It has {code(*plain)}, and:" if plain else ""
        parts.append(f"{heading}{rest}\n\n{table(['Column', 'Meaning'], rows)}")
    return "\n".join(parts)


def limits():
    rows = []
    for constant, what in LIMITS.items():
        module, _, name = constant.rpartition(".")
        value = getattr(import_module(f"offpolicy.{module}"), name)
        rows.append([what, f"{value // MB if name.endswith('BYTES') else value:,}"])
    return table(["What", "At most"], rows)


def terms():
    return table(["Term", "Meaning"], [[term, sentence(text)] for term, text in TERMS.items()])


def python():
    owners = {"offpolicy": ["run", "sweep", "load", "algorithm"]}
    for name in ("Results", "Task"):
        owners[name] = [member for member in vars(getattr(offpolicy, name)) if member[0] != "_"]
    rows = []
    for owner, names in owners.items():
        for name in names:
            member = getattr(offpolicy if owner == "offpolicy" else getattr(offpolicy, owner), name)
            rows.append([code(f"{owner}.{name}{_arguments(member)}"), summary(member)])
    return table(["Name", "What it does"], rows)


def _arguments(member):
    if isinstance(member, property):
        return ""
    given = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given]))


def up_to_date(text):
    """Returns a page with each generated part written anew."""

    def written(match):
        name, *arguments = match[2].split()
        return f"{match[1]}{globals()[name](*arguments)}{match[3]}"

    return GENERATED.sub(written, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(up_to_date(page.read_text(encoding="utf-8")), encoding="utf-8")
