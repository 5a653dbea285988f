"""Reads `measures` and `select_by`."""

import re
from dataclasses import replace

import numpy as np

from offpolicy.algorithms.contract import algorithm
from offpolicy.common.arrays import Floats
from offpolicy.common.blame import explain
from offpolicy.common.errors import InputError, quoted
from offpolicy.common.rows import all_at_once
from offpolicy.common.text import plain_name
from offpolicy.inputs.entry import Entry
from offpolicy.measures.catalogue import MEASURES
from offpolicy.measures.chosen import ChosenMeasures
from offpolicy.measures.custom import CustomMeasure, MeasuredTask
from offpolicy.tasks.mdp.model import Model, initial_weights
from offpolicy.usercode.files import IN_A_FILE, function_in_file
from offpolicy.usercode.packing import own_rule

_ALIASES = {alias: name for name, measure in MEASURES.items() for alias in measure.aliases}
# A measure's name starts its columns', and is a column of a trajectory.
_RESERVED = re.compile(r"step|target|w|(sweep|rerun|curve|auc|final)(_.*)?")


def read_measures(
    keys: dict[str, Entry], finite: tuple[Model, Floats] | None, default: str = "ve"
) -> ChosenMeasures:
    """`finite` is the task and some run's features, on which a user's measure is tried."""
    built_in, own = set(), {}
    for entry in keys["measures"].items() if "measures" in keys else [Entry(default, "")]:
        if not (callable(entry.value) or IN_A_FILE.fullmatch(entry.text())):
            built_in.add(entry.choice(MEASURES, "measure", **_ALIASES))
        elif (name := _name_of(entry)) in own:
            raise entry.error(f"two measures are called {quoted(name)}. Rename one.")
        elif finite is None:
            raise entry.error(
                "a measure of your own is given a model, which a stream lacks. Remove it."
            )
        else:
            own[name] = _own_measure(entry, *finite)
    names = (*(name for name in MEASURES if name in built_in), *own)
    if not names:
        raise keys["measures"].error(f"is empty. Give some of {', '.join(MEASURES)}.")
    if "select_by" not in keys:
        return ChosenMeasures(names, names[0], own)
    entry = keys["select_by"]
    if callable(entry.value) or IN_A_FILE.fullmatch(entry.text()):
        select_by = _name_of(entry)
    else:
        spelt = {plain_name(name): name for name in (*MEASURES, *own)}
        select_by = spelt[entry.choice(spelt, "measure", **_ALIASES)]
    if select_by not in names:
        raise entry.error(f"{select_by} is not measured. Add it to `measures`.")
    return ChosenMeasures(names, select_by, own)


def _name_of(entry: Entry) -> str:
    match = None if callable(entry.value) else IN_A_FILE.fullmatch(entry.text())
    name = match[2] if match else getattr(entry.value, "__name__", None)
    if not name or not name.isidentifier():
        raise entry.error("names no function. Write file.py:function, or give one made by `def`.")
    if plain_name(name) in (*MEASURES, *_ALIASES) or _RESERVED.fullmatch(name):
        raise entry.error(f"{quoted(name)} has a meaning in the tables. Rename the function.")
    return name


def _own_measure(entry: Entry, task: Model, features: Floats) -> CustomMeasure:
    function, reference, sources = (
        (entry.value, None, {}) if callable(entry.value) else function_in_file(entry)
    )
    # It travels to jobs, and counts in their keys, as a rule does.
    packed = own_rule(algorithm(function))
    if packed.immobile or packed.pickled is None:
        raise InputError(packed.immobile)
    measured = MeasuredTask(task, 0, features)
    start = initial_weights(task, features)
    weights = np.vstack([start, start + np.random.default_rng(0).normal(size=(7, len(start)))])
    measure = CustomMeasure(packed.digest, packed.pickled, False, reference, sources)
    try:
        if np.ndim(first := measure.function(start.copy(), measured)) or first is None:
            raise ValueError(
                "the measure does not give one number. Write it as f(w, task) -> float."
            )
        errors = measure.errors(measured, weights)
        if not np.isfinite(errors[0]):
            raise ValueError("the measure is not finite for the first weights. Look for 0 / 0.")
    except Exception as fault:
        raise InputError(explain(fault, algorithm(function).place)) from None
    is_quick = all_at_once(lambda w: function(w, measured), weights) is not None
    return replace(measure, is_quick=is_quick)
