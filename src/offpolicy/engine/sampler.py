"""Samples the behaviour's trajectory. A Markov chain cannot be vectorised, so it is compiled."""

from functools import cache

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.engine.native import INT, Code, Compiled, Function
from offpolicy.tasks.model import END, Model


@cache
def _walk() -> Compiled:
    f = Function(
        draws=np.float64,
        thresholds=np.float64,
        first=np.int64,
        after=np.int64,
        starts=np.int64,
        outcomes=np.int64,
        steps=None,
    )

    def step(time: Code, arrival: Code) -> list[Code]:
        ended = f.ir.icmp_signed("==", arrival, INT(END))
        state = f.ir.select(ended, f.load(f.args["starts"], time, INT), arrival)
        draw = f.load(f.args["draws"], time)
        (outcome,) = f.repeat_while(
            lambda k: f.ir.fcmp_ordered(">=", draw, f.load(f.args["thresholds"], k)),
            lambda k: [f.index(1, 1, k)],
            [f.load(f.args["first"], state, INT)],
        )
        f.store(outcome, f.args["outcomes"], time)
        return [f.load(f.args["after"], outcome, INT)]

    f.loop(0, f.args["steps"], step, [INT(END)])
    return f.compile()


def _thresholds(probabilities: Floats) -> Floats:
    """Running sums, which no draw can pass after the last possible choice."""
    sums = np.cumsum(probabilities)
    if probabilities.any():
        sums[np.flatnonzero(probabilities)[-1] :] = np.inf
    return sums


def sample_outcomes(model: Model, steps: int, generator: np.random.Generator) -> Ints:
    """The outcome of each step. A longer run begins with the shorter one."""
    first = np.searchsorted(model.state, np.arange(len(model.states)))
    chances = model.probability * model.taken(model.behaviour)
    start_draws, draws = generator.random((steps, 2)).T
    arrays = {
        "draws": np.ascontiguousarray(draws),
        "thresholds": np.concatenate([_thresholds(part) for part in np.split(chances, first[1:])]),
        "first": first,
        "after": model.next_state,
        "starts": np.searchsorted(_thresholds(model.start), start_draws, side="right"),
        "outcomes": np.empty(steps, np.int64),
    }
    _walk()(_walk().bind(**arrays, steps=steps))
    return arrays["outcomes"]
