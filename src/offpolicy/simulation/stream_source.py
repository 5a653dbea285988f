"""The runs of a stream, for the kernel that holds a whole run and for the one that takes chunks."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from offpolicy.algorithms.chance import chance_key
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.engine.data.chunked_run import ChunkedRun, step_fields
from offpolicy.engine.data.outcome_table import OutcomeTable
from offpolicy.engine.data.stretches import stretches_of
from offpolicy.engine.data.trajectory import TargetData, Trajectory, build_trajectories
from offpolicy.experiment.experiment import Experiment
from offpolicy.measures.catalogue import needing
from offpolicy.measures.forms import SampledMeasures, sampled_measures
from offpolicy.tasks.mdp.runs import Steps
from offpolicy.tasks.streams.steps import (
    WIDEST_DENSE,
    before_the_first,
    dense,
    ends_episode,
    feature_fields,
)
from offpolicy.tasks.streams.stream import Evaluation
from offpolicy.tracer.program import Program

_TRIAL_NUMBERS = 5_000_000
_MOST_INSPECTED_BYTES = 4e9


class StreamExperience:
    def __init__(self, experiment: Experiment) -> None:
        assert experiment.stream is not None
        self.experiment, self.stream = experiment, experiment.stream

    @cached_property
    def _psi(self) -> Floats:
        return 1 / np.array(self.stream.likelier_range()[::-1], float)

    def _parts(self, run: int) -> Iterator[tuple[Array, Array, Ints]]:
        """Each chunk's steps to learn from, its steps after those, and its times of evaluation."""
        schedule, done, episodes = self.experiment.schedule, 0, 0
        for steps in self.stream.chunks(run):
            if schedule.episodes:
                left = schedule.episodes - episodes
                evaluated = np.flatnonzero(ends_episode(steps))[:left] + 1
                episodes += len(evaluated)
                count = len(steps) if len(evaluated) < left else int(evaluated.max(initial=0))
            else:
                count = min(len(steps), schedule.steps - done)
                evaluated = np.arange(-done % schedule.every, count, schedule.every)
            done += count
            yield steps[:count], steps[count:], evaluated

    def _chunks(self, run: int) -> Iterator[tuple[Array, Ints]]:
        for learned, after, evaluated in self._parts(run):
            if len(learned):
                yield learned, evaluated
            if len(after):
                return

    def _held_out(self, run: int) -> Array | None:
        parts, count = [], self.stream.held_out
        for _, after, _ in self._parts(run) if count else ():
            parts.append(after.copy())
            if sum(map(len, parts)) >= count:
                break
        return np.concatenate(parts)[:count] if count else None

    def measures(self, run: int) -> SampledMeasures:
        measures = self.experiment.measures
        states = self.stream.evaluation(run) if needing("values", measures) else None
        return sampled_measures(measures, self.stream.size, states, self._held_out(run))

    def in_chunks(self, run: int) -> ChunkedRun:
        key, edges = chance_key(self.experiment.seed, run, 0), self.experiment.schedule.edges
        return ChunkedRun(partial(self._chunks, run), self.measures(run), edges, self._psi, key)

    def inspected(self, number: int) -> Trajectory:
        """A whole run, with the error at each step."""
        if (needed := self.stream.whole_run_bytes(self.experiment.steps)) > _MOST_INSPECTED_BYTES:
            raise InputError(
                f"trajectory: the run would take {needed / 1e9:,.0f} GB with dense features, past "
                f"the limit of {_MOST_INSPECTED_BYTES / 1e9:.0f} GB. Use fewer `steps`."
            )
        run = self.in_chunks(number)
        steps = np.concatenate([steps for steps, _ in run.chunks()])
        return self._trajectory(steps, replace(run, edges=np.array([0, len(steps)])), None)

    def whole(self, run: ChunkedRun) -> Trajectory:
        chunks, places = zip(*run.chunks(), strict=True)
        firsts = np.cumsum([0, *map(len, chunks)])
        evaluated = np.concatenate(
            [first + own for first, own in zip(firsts, places, strict=False)]
        )
        steps, schedule = np.concatenate(chunks), self.experiment.schedule
        skips = schedule.episodes or schedule.every > 1
        return self._trajectory(steps, run, evaluated if skips else None)

    def trial_run(self, program: Program | None = None) -> ChunkedRun:
        """Some steps that need no result folder, with an error at each that weights change."""
        stream = self.stream
        # A step with a wide matrix is slow, and no kernel will be compared with it.
        rank = max(program.ranks.values()) if program and stream.size > WIDEST_DENSE else 1
        steps = stream.head[: max(4, _TRIAL_NUMBERS // stream.size**rank)]
        x, ones = steps[feature_fields(steps.dtype)[0]], np.ones(len(steps))
        measured = sampled_measures(("ve",), stream.size, Evaluation(x, ones, ones, ones), None)
        edges = np.arange(len(steps) + 1)
        return ChunkedRun(lambda: [(steps, edges[:-1])], measured, edges, np.array([1.0, 2.0]), 0)

    def trial(self, program: Program | None = None) -> Trajectory:
        run = self.trial_run(program)
        ((steps, _),) = run.chunks()
        return self._trajectory(steps, run, None)

    def _trajectory(self, steps: Array, run: ChunkedRun, evaluated: Ints | None) -> Trajectory:
        """With a row of the table for each step, and two rows of features."""
        size, count = self.stream.size, len(steps)
        features = np.concatenate(
            [dense(steps[name], size) for name in feature_fields(steps.dtype)]
        )
        rows = np.vstack([np.arange(2 * count).reshape(2, count).T, [2 * count] * 2])
        fields = step_fields(np.concatenate([steps, before_the_first(steps.dtype, 1)]), run.psi)
        whole = Steps(np.arange(count)[np.newaxis], None, None, evaluated, is_last=True)
        share = TargetData(
            OutcomeTable(fields, np.ascontiguousarray(rows)),
            stretches=lambda _: stretches_of([whole], None, count),
            chance_key=lambda _: run.chance_key,
            make_forms=lambda _: [(m[None], y[None]) for m, y in run.measures.dense_forms(size)],
            off_target=bool(np.any(steps["pi"] == 0)),
            evaluated=run.edges[-1] / count,
            skips=evaluated is not None,
        )
        start = np.zeros(size)
        names = run.measures.names
        return build_trajectories([share], 1, features[None], start, names, run.edges)[0][0]
