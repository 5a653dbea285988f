"""Reads the `measures` and `select_by` keys of an experiment."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import MEASURES, RATE_ERROR
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomErrors, CustomMeasure
from offpolicy.measures.measured import MeasuredTask, cure_for_missing
from offpolicy.measures.state_use import takes_state, variables_read
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.usercode.files import IN_A_FILE, gives_function, read_function
from offpolicy.usercode.packing import pack

MAX_MEASURED_NUMBERS = 20_000_000
_ALIASES = {alias: name for name, measure in MEASURES.items() for alias in measure.aliases}
# An earlier release let a user's measure be called rate_error.
_TAKEN = {*MEASURES, *_ALIASES} - {RATE_ERROR}
# A measure's name starts its columns', and is a column of a trajectory.
_RESERVED = re.compile(r"step|target|w|(sweep|rerun|curve|auc|final)(_.*)?")


def read_measures(
    keys: dict[str, Entry], finite: tuple[Model, Floats] | None, default: Sequence[str] = ("ve",)
) -> ChosenMeasures:
    """Returns the measures that an experiment's keys ask for.

    `finite` is a model and one run's features. A stream has None.
    """
    built_in = set()
    custom: dict[str, CustomMeasure] = {}
    for entry in keys["measures"].items() if "measures" in keys else Entry(default, "").items():
        if not gives_function(entry):
            built_in.add(name := entry.choice(MEASURES, "measure", **_ALIASES))
            if finite and MEASURES[name].exact_form is None:
                raise entry.error(f"{name} is for streams. This task has true values: use ve.")
            if name == RATE_ERROR and not (finite and finite[0].average_reward):
                raise entry.error(
                    f"{name} is for a finite task with `average_reward: true`. Remove it."
                )
        elif (name := _name_of(entry)) in custom:
            raise entry.error(f"two measures are called {quoted(name)}. Rename one.")
        else:
            custom[name] = _custom_measure(entry)
    for name in custom:
        if plain_name(name) in built_in:
            raise keys["measures"].error(
                f"your {quoted(name)} has the name of a built-in one here. Rename the function."
            )
    if finite and custom:
        _try_without_state(custom, *finite)
    names = (*(name for name in MEASURES if name in built_in), *custom)
    if not names:
        raise keys["measures"].error(f"is empty. Give some of {', '.join(MEASURES)}.")
    if "select_by" not in keys:
        return ChosenMeasures(names, names[0], custom)
    entry = keys["select_by"]
    if gives_function(entry):
        select_by = _name_of(entry)
    elif (word := plain_name(entry.text())) in CRITERIA:
        raise entry.error(f"takes a measure, such as ve. Write `criterion: {word}` instead.")
    else:
        by_plain_name = {plain_name(name): name for name in (*MEASURES, *custom)}
        select_by = by_plain_name[entry.choice(by_plain_name, "measure", **_ALIASES)]
    if select_by not in names:
        raise entry.error(f"{select_by} is not measured. Add it to `measures`.")
    return ChosenMeasures(names, select_by, custom)


def check_measures(experiment: Experiment, keys: dict[str, Entry]) -> None:
    """Refuses measures that the whole experiment, with its labels, could not take."""
    for label in experiment.labels.values():
        problem = _missing_state(experiment.measures, label) or _too_much_state(experiment, label)
        if problem:
            raise keys["measures"].error(problem)


def _missing_state(measures: ChosenMeasures, label: Label) -> str:
    """Says so if a measure plainly reads a variable that the label's rule lacks."""
    ranks = label.program.ranks
    for name in measures.built_in:
        variable = MEASURES[name].variable
        if variable != "w" and ranks.get(variable) != 0:
            return (
                f"{name} reads the scalar s.{variable}, which {label.name} does not keep. "
                + cure_for_missing(variable)
            )
    for name, measure in measures.custom.items():
        if missing := sorted((measure.reads or set()) - ranks.keys()):
            return (
                f"{name} reads s.{missing[0]}, which {label.name} does not keep. "
                + cure_for_missing(missing[0])
            )
    return ""


def _too_much_state(experiment: Experiment, label: Label) -> str:
    """Says so if what a user's measures read in one run would not fit in memory."""
    size = experiment.data.size
    is_never_held = experiment.model is None and size > WIDEST_DENSE
    if is_never_held or not experiment.measures.custom:
        return ""
    ranks = experiment.measures.read_by_custom(label.program.ranks)
    numbers = experiment.schedule.evaluations * sum(size**rank for rank in ranks.values())
    if numbers <= MAX_MEASURED_NUMBERS:
        return ""
    others = ", ".join(f"s.{name}" for name in ranks if name != "w")
    given = f"the weights and {label.name}'s {others}" if others else "the weights"
    return (
        f"a measure of your own is given {given} at each evaluation, which are past the "
        f"limit of {MAX_MEASURED_NUMBERS:,} numbers a run. Raise `evaluate_every`."
    )


def _name_of(entry: Entry) -> str:
    """Returns the name that a user's measure has in the tables, without running its file."""
    match = None if callable(entry.value) else IN_A_FILE.fullmatch(entry.text())
    name = match[2] if match else getattr(entry.value, "__name__", None)
    if not name or not name.isidentifier():
        raise entry.error("names no function. Write file.py:function, or give one made by `def`.")
    if plain_name(name) in _TAKEN or _RESERVED.fullmatch(name):
        raise entry.error(f"{quoted(name)} has a meaning in the tables. Rename the function.")
    return name


def _custom_measure(entry: Entry) -> CustomMeasure:
    """Packs a user's measure, and finds what it reads of a rule's state."""
    given = read_function(entry)
    code = pack(given.function, "the measure", must_be_pure=True)
    if code.why_unsendable:
        raise InputError(code.why_unsendable)
    measure = CustomMeasure(code, given.reference, given.sources)
    if takes_state(code.copy()):
        return replace(measure, takes_state=True, reads=variables_read(given.function))
    return measure


def _try_without_state(custom: dict[str, CustomMeasure], model: Model, features: Floats) -> None:
    """Tries at once the measures that need no rule. `simulation/verification.py` tries all."""
    measures = {name: measure for name, measure in custom.items() if not measure.takes_state}
    task = partial(MeasuredTask, model, 0, features)
    CustomErrors(measures, {"w": 1}, initial_weights(model, features), task).tried()
