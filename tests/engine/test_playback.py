"""Random access to a run's transitions, from a table and from a stream's records."""

from dataclasses import fields, replace

import numpy as np
import pytest
from stream_support import one_hot, streamed_run, walk

import offpolicy
from offpolicy.engine.data.stretches import with_history
from offpolicy.engine.playback import StreamPlayback, TablePlayback
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

SIZE = 12


def numbers(t):
    left_out = "step", "state", "action"  # A stream lacks the last two.
    names = [field.name for field in fields(offpolicy.Transition) if field.name not in left_out]
    return np.hstack([getattr(t, name) for name in names])


def of_table():
    """Returns a playback, and a function that makes it hold updates 15 to 39 alone."""
    keys = {"task": "collision", "steps": 60, "algorithms": {"td": {"alpha": 1, "lambda": 0}}}
    (trajectory,) = source_of(read_experiment(keys)).trajectories(0)
    playback, (whole,) = TablePlayback(trajectory), trajectory.stretches()
    cuts = slice(20), slice(20, 40)
    pieces = [replace(whole, outcomes=whole.outcomes[:, c], times=whole.times[c]) for c in cuts]
    *_, stretch = with_history(pieces, 5, trajectory.before_first)
    return playback, lambda: playback.hold(stretch)


def of_stream():
    run = streamed_run(walk(60, SIZE), SIZE, rows=7)
    playback, records = StreamPlayback(run, SIZE), np.concatenate([s for s, _ in run.stretches()])
    return playback, lambda: playback.hold(records[15:40], 15)


@pytest.mark.parametrize("source", [of_table, of_stream])
def test_any_held_update_is_as_in_the_whole_run_and_none_wraps_around(source):
    playback, hold_a_part = source()
    whole = [(numbers(t), t.random(), t.random()) for t in playback]
    before_first = numbers(playback.at(0).past(1))
    hold_a_part()
    for update in (39, 20, 31, 31):
        t = playback.at(update)
        np.testing.assert_equal((numbers(t), t.random(), t.random()), whole[update])
        np.testing.assert_equal(numbers(t.past(update - 16)), whole[16][0])
        for further in (14, 3, -1, -30):
            np.testing.assert_equal(numbers(t.past(update - further)), before_first)


@pytest.mark.parametrize("source", [of_table, of_stream])
def test_writing_into_features_changes_no_other_transition(source):
    playback, _ = source()
    expected = [numbers(t) for t in playback]
    for t in playback:
        for each in (t, t.past(1)):
            each.x[:] = each.x_next[:] = 7
    np.testing.assert_equal([numbers(t) for t in playback], expected)
    assert 7 not in numbers(playback.at(0).past(1))


def test_a_stream_keeps_only_the_stretches_that_a_rule_can_reach():
    steps = walk(60, SIZE)
    playback = StreamPlayback(streamed_run(steps, SIZE, rows=3), SIZE, reach=6)
    for k, t in enumerate(playback):
        assert len(playback.stretches) <= 4
        if k > 6:
            np.testing.assert_equal(t.past(6).x, one_hot(steps["active"], SIZE)[k - 6])
            assert t.past(6).gamma == steps["gamma"][k - 7]
