"""Reads the notes that jobs leave when a rule's kernel turns out to differ from NumPy.

A job that leaves one fails, so nothing is published. The next plan has the rule uncompiled.
"""

from dataclasses import replace
from pathlib import Path

from offpolicy.common.digests import digest
from offpolicy.experiment.experiment import Experiment
from offpolicy.store.folder import PRIVATE
from offpolicy.tracer.program import Program


def note_name(program: Program) -> str:
    """Returns where a note on this rule is in its folder. An edit to the rule gives another."""
    assert program.user_rule is not None
    return f"{PRIVATE}/mismatches/{digest(program.user_rule.digest, program.digest)}.txt"


def noted_mismatches(experiment: Experiment, folder: Path) -> dict[str, str]:
    """Returns the note on each label that is still compiled in the experiment, if it has one."""
    programs = {name: label.program for name, label in experiment.labels.items()}
    files = {
        name: folder / note_name(program)
        for name, program in programs.items()
        if program.user_rule and not program.obstacle
    }
    return {name: file.read_text("utf-8") for name, file in files.items() if file.exists()}


def without_mismatches(experiment: Experiment, folder: Path) -> Experiment:
    """Returns the experiment with each rule uncompiled that the folder has a note on."""
    labels = dict(experiment.labels)
    for name, note in noted_mismatches(experiment, folder).items():
        labels[name] = replace(labels[name], program=labels[name].program.uncompiled(note))
    return replace(experiment, labels=labels)
