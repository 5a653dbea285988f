"""Settles, before any job starts, which rules run compiled, and warns of those that do not."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from offpolicy.common.errors import InputError, InputWarning, warn
from offpolicy.experiment import rule_needs
from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label
from offpolicy.experiment.stored import stored_experiment
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.mismatches import without_mismatches
from offpolicy.simulation.source import Source
from offpolicy.tasks.streams.stream import HEAD_STEPS


def refuse_unfit_rules(experiment: Experiment) -> None:
    """Raises an InputError if a rule needs what the task lacks, or a user's measure fails on it."""
    source = source_of(experiment)
    for label in experiment.labels.values():
        _refuse_unfit(label, source)
        source.try_measures(label.program, label.name)


def _refuse_unfit(label: Label, source: Source) -> None:
    if source.schedule.episodes and rule_needs.is_traced_reading(label.program, ["steps"]):
        raise InputError(
            f"{label.name} reads `t.steps`, but with `episodes` runs differ in length. Give "
            "`steps` instead."
        )
    source.refuse_unfit(label)


def verify_rules(experiment: Experiment) -> Experiment:
    """Returns the experiment to run, in which a rule is uncompiled if its kernel is in doubt.

    It is the same object if all the rules run as they were traced.
    """
    refuse_unfit_rules(experiment)
    source = source_of(experiment)
    labels = {
        name: _verified(label, source, experiment.runs) for name, label in experiment.labels.items()
    }
    if all(label.program is experiment.labels[name].program for name, label in labels.items()):
        return experiment
    return replace(experiment, labels=labels)


def as_it_ran(folder: Path, label: str) -> Experiment:
    """Returns a folder's experiment for one label, whose rule is compiled only if it was then."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return verify_rules(without_mismatches(stored_experiment(folder, label), folder))


def cost_in_words(seconds_per_step: float, steps: int) -> str:
    """Returns what so many uncompiled steps take, as warnings say it."""
    seconds = seconds_per_step * steps
    total = f"{seconds / 60:,.0f} min" if seconds >= 120 else f"{max(seconds, 1):.0f} s"
    each = f"{seconds_per_step * 1e6:,.0f} µs a step of each instance"
    return f"{total} of CPU time ({each}, in a short trial)"


def _verified(label: Label, source: Source, runs: int) -> Label:
    """Tries a user's rule, and returns the label with the measured time of any uncompiled rule."""
    steps = runs * source.schedule.steps
    if label.program.user_rule:
        from offpolicy.simulation.rule_trial import try_rule

        label = replace(label, program=try_rule(label, source.trial(label.program)).program)
        _refuse_unfit(label, source)  # Its code may show what its graphs did not.
    program = label.program
    # The name may be that of another attribute, such as `s.steps`, so this is no refusal.
    if source.schedule.episodes and rule_needs.is_in_its_code(program, ["steps"]):
        warn(
            f"{label.name} may read `t.steps`. With `episodes` that is only a run's expected "
            f"length, {source.schedule.study_steps:,}, and `t.step` can pass it."
        )

    source.warn_of_memory(label)
    if slow := source.slow_route(label):
        which = f" in {slow.instances} of {len(label)} instances"
        warn(
            f"{label.name} runs uncompiled{which if slow.instances < len(label) else ''}, on all "
            f"features at each step, which takes about "
            f"{cost_in_words(slow.seconds, slow.instances * steps)}, because of {slow.reason}"
        )
        return replace(label, program=replace(program, seconds=slow.seconds))
    if program.obstacle:
        seconds = source.uncompiled_seconds(label, np.arange(len(label)))
        cost = cost_in_words(seconds * source.updates_per_step, len(label) * steps)
        warn(
            f"{label.name} runs uncompiled, which takes about {cost}, because of {program.obstacle}"
        )
        return replace(label, program=replace(program, seconds=seconds))
    if program.user_rule and program.user_rule.why_unsendable:
        warn(
            f"{label.name} is compared with NumPy on its first {HEAD_STEPS} steps alone, "
            f"because of {program.user_rule.why_unsendable}"
        )
    return label
