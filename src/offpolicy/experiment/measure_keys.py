"""Reads the `measures` and `select_by` keys of an experiment."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.blame import explain, place_of
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.rows import all_at_once
from offpolicy.common.text import plain_name
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomMeasure, MeasuredTask
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.usercode.files import IN_A_FILE, gives_function, read_function
from offpolicy.usercode.packing import pack

MAX_MEASURED_WEIGHTS = 20_000_000
_ALIASES = {alias: name for name, measure in MEASURES.items() for alias in measure.aliases}
# A measure's name starts its columns', and is a column of a trajectory.
_RESERVED = re.compile(r"step|target|w|(sweep|rerun|curve|auc|final)(_.*)?")


def read_measures(
    keys: dict[str, Entry], finite: tuple[Model, Floats] | None, default: Sequence[str] = ("ve",)
) -> ChosenMeasures:
    """Returns the measures that an experiment's keys ask for.

    A user's measure is tried on `finite`: a model and one run's features. A stream has None.
    """
    built_in = set()
    custom: dict[str, CustomMeasure] = {}
    for entry in keys["measures"].items() if "measures" in keys else Entry(default, "").items():
        if not gives_function(entry):
            built_in.add(name := entry.choice(MEASURES, "measure", **_ALIASES))
            if finite and MEASURES[name].exact_form is None:
                raise entry.error(f"{name} is for streams. This task has true values: use ve.")
        elif (name := _name_of(entry)) in custom:
            raise entry.error(f"two measures are called {quoted(name)}. Rename one.")
        elif finite is None:
            raise entry.error(
                "a measure of your own is given a model, which a stream lacks. Remove it."
            )
        else:
            custom[name] = _custom_measure(entry, *finite)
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
    measured_weights = experiment.schedule.evaluations * experiment.data.size
    if experiment.measures.custom and measured_weights > MAX_MEASURED_WEIGHTS:
        raise keys["measures"].error(
            f"a measure of your own is given the weights at each evaluation, which are past the "
            f"limit of {MAX_MEASURED_WEIGHTS:,} numbers a run. Raise `evaluate_every`."
        )


def _name_of(entry: Entry) -> str:
    """Returns the name that a user's measure has in the tables, without running its file."""
    match = None if callable(entry.value) else IN_A_FILE.fullmatch(entry.text())
    name = match[2] if match else getattr(entry.value, "__name__", None)
    if not name or not name.isidentifier():
        raise entry.error("names no function. Write file.py:function, or give one made by `def`.")
    if plain_name(name) in (*MEASURES, *_ALIASES) or _RESERVED.fullmatch(name):
        raise entry.error(f"{quoted(name)} has a meaning in the tables. Rename the function.")
    return name


def _custom_measure(entry: Entry, task: Model, features: Floats) -> CustomMeasure:
    """Packs a user's measure, and tries it on the first weights and on a few others."""
    given = read_function(entry)
    code = pack(given.function, "the measure", must_be_pure=True)
    if code.why_unsendable:
        raise InputError(code.why_unsendable)
    measured = MeasuredTask(task, 0, features)
    start = initial_weights(task, features)
    weights = np.vstack([start, start + np.random.default_rng(0).normal(size=(7, len(start)))])
    measure = CustomMeasure(code, False, given.reference, given.sources)
    try:
        first = measure.function(start.copy(), measured)
        if first is None or np.ndim(first):
            raise ValueError(
                "the measure does not give one number. Write it as f(w, task) -> float."
            )
        errors = measure.errors(measured, weights)
        if not np.isfinite(errors[0]):
            raise ValueError("the measure is not finite for the first weights. Look for 0 / 0.")
    except Exception as fault:
        raise InputError(explain(fault, place_of(given.function))) from None
    is_quick = all_at_once(lambda w: given.function(w, measured), weights) is not None
    return replace(measure, is_quick=is_quick)
