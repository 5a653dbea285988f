"""Rules with history and chance, beside batched NumPy: python -m benchmarks.history

NumPy is given every transition, draw and second sample ready made, and a batch as large as the
other benchmark's, as if it took many runs at once. The engine takes 16 runs, with as many instances
as TD has there, and again with the paper's 19 step sizes alone.
"""

from benchmarks import engine  # isort: skip (It limits the threads, before NumPy starts.)

from dataclasses import fields
from functools import partial
from itertools import product

import numpy as np

import offpolicy
from benchmarks import baselines, chosen
from offpolicy.algorithms import rules
from offpolicy.algorithms.counts import arguments
from offpolicy.common.formatting import aligned
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.playback import TablePlayback
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

RUNS, STEPS = 16, 2500
INSTANCES = (228, 19)


@offpolicy.algorithm
def replay(s, t, alpha, batch):
    update = 0
    for _ in range(batch):
        u = t.past(t.random() * (t.step + 1))
        update = update + u.rho * rules.td_error(s.w, u) * u.x
    s.w += alpha / batch * update


CASES = {
    "4-step TD": (rules.nstep_td, {"n": 4}),
    "16-step TD": (rules.nstep_td, {"n": 16}),
    "Truncated ETD, n = 4": (rules.truncated_etd, {"n": 4}),
    "Replay": (replay, {"batch": 1}),
    "Replay, batch of 8": (replay, {"batch": 8}),
    "Double sampling": (rules.residual_gradient, {"double": True}),
}


class Remembered:
    """A transition for a batch. Its calls are worked out on the first pass, which is not timed."""

    def __init__(self, t):
        self.t, self.answers, self.calls = t, [], 0
        for field in fields(offpolicy.Transition):
            value = getattr(t, field.name)
            is_vector = np.ndim(value) > 0
            setattr(
                self,
                field.name,
                value[None, :, None].view(baselines.Batch) if is_vector else float(value),
            )

    def _answer(self, name, *args):
        if self.calls == len(self.answers):
            answer = getattr(self.t, name)(*args)
            self.answers.append(answer if name == "random" else Remembered(answer))
        self.calls += 1
        return self.answers[self.calls - 1]

    def past(self, k):
        return self._answer("past", k)

    def random(self):
        return self._answer("random")

    def again(self):
        return self._answer("again")


def batched_numpy(algorithm, values, stream, playback, transitions):
    count = values["alpha"].size
    state = offpolicy.State(w=np.zeros((1, stream.features.shape[1], count)).view(baselines.Batch))
    total = np.zeros((1, count))
    with np.errstate(all="ignore"):
        for update, t in enumerate(transitions):
            playback.now, playback.draws, t.calls = update, 0, 0
            total += baselines.errors(stream, state.w)
            algorithm(state, t, **values)
    return total[0] / STEPS


def nanoseconds(algorithm, others, instances):
    """Of the engine and of NumPy, for one instance-step."""
    grid = {"algorithm": algorithm, "alpha": 2 ** np.linspace(-18, 0, instances)} | others
    experiment = read_experiment({"task": "collision", "steps": STEPS, "algorithms": {"a": grid}})
    label, experience = experiment.labels["a"], source_of(experiment)
    trajectories, features = experience.trajectories(0), experience.sampler.features(0)
    sweep, (batch,) = (
        DenseLearners(label.program, label.parameters),
        experience.batches(range(RUNS)),
    )

    copies = engine.BASELINE_BATCH // (len(label) * features.shape[1])
    values = arguments(algorithm, others) | {"alpha": np.tile(label.parameters["alpha"], copies)}
    (stream,) = baselines.streams(experiment.model, features, trajectories)
    playback = TablePlayback(trajectories[0])
    transitions = [Remembered(t) for t in playback]
    work = partial(batched_numpy, algorithm, values, stream, playback, transitions)
    ours = theirs = np.inf
    for _ in range(2):  # In turns, so that a busy moment falls on both.
        sums, seconds = engine.timed(partial(sweep.sums_by_run, batch), repeats=3)
        ours = min(ours, seconds / RUNS)
        auc, seconds = engine.timed(work, repeats=1)
        theirs = min(theirs, seconds)
    engine.assert_same(algorithm.name, sums[0, 0].sum(axis=0) / STEPS, auc[: len(label)])
    return (seconds / len(label) / STEPS * 1e9 for seconds in (ours, theirs / copies))


def main():
    engine.pin_to_one_core()
    print("CPU nanoseconds for one instance-step on Collision, after checking that both agree:\n")
    rows = [["case", "instances", "engine", "batched NumPy"]]
    for name, instances in product(chosen(CASES), INSTANCES):
        ours, theirs = nanoseconds(*CASES[name], instances)
        rows.append(
            [name, str(instances), f"{ours:,.2f}", f"{theirs:,.1f} ({theirs / ours:,.1f}×)"]
        )
    print(aligned(rows))


if __name__ == "__main__":
    main()
