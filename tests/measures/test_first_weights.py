"""The sparse kernel's errors in a run that does not start from w = 0."""

from dataclasses import replace

import numpy as np
from stream_support import streamed_run, walk

import offpolicy
from offpolicy.engine.playback import StreamPlayback
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.engine.uncompiled import run_uncompiled
from offpolicy.tracer.tracing import trace


@offpolicy.algorithm(vectors="old")
def cautious(s, t, alpha):
    """The kernel keeps w − old and old − w as variables, and their product."""
    moved = -((s.w - s.old) @ (s.old - s.w))
    s.old = s.w.copy()
    delta = t.r + t.gamma_next * s.w @ t.x_next - s.w @ t.x
    s.w = s.w + alpha / (1 + moved) * delta * t.x


def test_differences_of_vectors_start_from_the_first_weights():
    run = replace(streamed_run(walk(30), 200), initial_weights=np.linspace(-1, 1, 200))
    program = trace(cautious, [{"alpha": (0.1,)}], 200)
    found = SparseLearners(program, {"alpha": np.array([0.1])}, 200, 4).error_sums(run)
    expected, _ = run_uncompiled(cautious, {"alpha": 0.1}, StreamPlayback(run, 200))
    np.testing.assert_allclose(found[..., 0], expected, rtol=1e-11)
