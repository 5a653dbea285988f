"""The one table of a transition's fields, and what reads it."""

import os
import shutil
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np

import offpolicy
from offpolicy.engine.data.streamed_run import step_fields
from offpolicy.tasks.streams.steps import step_type, steps_before_start
from offpolicy.tracer.fields import CURRENT, FEATURES, FIELDS, PREVIOUS

from support import ROOT, command

NEW_ROW = """FIELDS = (
    Field(
        "gap",
        (-1, 1),
        of_task=lambda model, target: model.taken(model.behaviour) - model.taken(target.policy),
        of_stream=lambda read: read("b") - read("pi"),
        before_first=0,
        as_previous="gap_prev",
    ),
"""
COMPARISON = """
import numpy as np
from stream_support import streamed_run, walk
from support import experience, sweep_of

import offpolicy
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.uncompiled import run_uncompiled

@offpolicy.algorithm
def with_the_field(s, t, alpha):
    s.w += alpha * (t.gap + 2 * t.gap_prev + 4 * t.past(2).gap - s.w @ t.x) * t.x

@offpolicy.algorithm
def without(s, t, alpha):
    u = t.past(2)
    s.w += alpha * (t.b - t.pi + 2 * (t.b_prev - t.pi_prev) + 4 * (u.b - u.pi) - s.w @ t.x) * t.x

def errors(rule):
    data, stream = experience("collision"), streamed_run(walk(200, 12), 12)
    dense, (trajectory,) = sweep_of(rule, data, alpha=0.1), data.trajectories(0)
    sums = [
        dense.error_sums([trajectory]),
        SparseLearners(dense.program, dense.parameters, 12, 4).error_sums(stream),
        run_uncompiled(rule, {"alpha": 0.1}, trajectory)[0],
        run_uncompiled(rule, {"alpha": 0.1}, StreamPlayback(stream, 12))[0],
    ]
    return np.concatenate(sums, axis=None)

np.save("errors.npy", [errors(with_the_field), errors(without)])
"""


def test_the_public_transition_has_exactly_the_fields_of_the_table():
    names = {field.name for field in fields(offpolicy.Transition)}
    assert names == {*FEATURES, "step", *CURRENT, *PREVIOUS}


def test_a_stream_and_a_finite_task_start_from_the_same_values():
    (row,) = step_fields(steps_before_start(step_type(3, 0), 1), np.full(3, 7.0))
    expected = [7 if field.before_first is None else field.before_first for field in FIELDS]
    assert row[: len(FIELDS)].tolist() == expected


def test_a_new_row_reaches_the_tracer_both_kernels_and_both_playbacks(tmp_path):
    package = Path(shutil.copytree(ROOT / "src/offpolicy", tmp_path / "offpolicy"))
    attributes = "    psi_max: Value\n    gap: Value\n    gap_prev: Value\n"
    for file, old, new in (
        (package / "tracer/fields.py", "FIELDS = (\n", NEW_ROW),
        (package / "algorithms/contract.py", "    psi_max: Value\n", attributes),
    ):
        file.write_text(file.read_text().replace(old, new))
    script = tmp_path / "comparison.py"
    script.write_text(COMPARISON)
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    command(script, program=[sys.executable], cwd=tmp_path, env=environment)
    with_the_field, without = np.load(tmp_path / "errors.npy")
    assert np.isfinite(without).all()
    np.testing.assert_allclose(with_the_field, without, rtol=1e-10)
