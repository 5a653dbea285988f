"""Samples the behaviour's trajectories. A Markov chain cannot be vectorised, so it is compiled."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.generators import FRACTION_BITS, GeneratorCode, Generators
from offpolicy.engine.native import INT, SHORT, Code, Compiled, Function
from offpolicy.tasks.model import END, Model

# A step waits for the one before it, so this many runs take turns.
_IN_TURNS = 4


@dataclass(frozen=True)
class _Choices:
    """Lists of options end to end. A draw picks a list's first whose threshold is above it."""

    thresholds: Ints
    first: Ints  # Where each list starts, and where the last one ends.

    @classmethod
    def of(cls, lists: list[Floats]) -> "_Choices":
        sums = np.concatenate([_running_sums(probabilities) for probabilities in lists])
        thresholds = np.ceil(sums * 2.0**FRACTION_BITS).astype(np.int64)
        return cls(thresholds, np.cumsum([0, *map(len, lists)]))

    @property
    def halvings(self) -> int:
        return int(np.diff(self.first).max() - 1).bit_length()


def _running_sums(probabilities: Floats) -> Floats:
    """No draw can pass the last possible choice."""
    sums = np.cumsum(probabilities)
    sums[np.flatnonzero(probabilities).max(initial=0) :] = 1
    return sums


@cache
def _walk(start_halvings: int, halvings: int) -> Compiled:
    tables = ("start_thresholds", "starts", "thresholds", "first", "after", "arrivals")
    f = Function(
        **dict.fromkeys(tables, np.int64),
        **dict.fromkeys(("last_start", "runs", "steps")),
        generators=np.uint64,
        outcomes=np.int32,
    )
    build, args = f.ir, f.args

    def read(table: str, index: Code) -> Code:
        return f.load(args[table], index, INT)

    def choose(draw: Code, table: str, first: Code, last: Code, halvings: int) -> Code:
        """A binary search without a branch, since no CPU can foresee a draw."""
        for stride in (2**k for k in reversed(range(halvings))):
            probe = f.smaller(f.index(1, stride - 1, first), last) if stride > 1 else first
            passed = build.icmp_signed(">=", draw, read(table, probe))
            first = f.index(build.zext(passed, INT), stride, first)
        return first

    def step(time: Code, run: Code) -> None:
        generator, arrival = GeneratorCode(f, run), read("arrivals", run)
        start_draw, draw = generator.draw(), generator.draw()
        generator.save()
        start = choose(start_draw, "start_thresholds", INT(0), args["last_start"], start_halvings)
        ended = build.zext(build.icmp_signed("==", arrival, INT(END)), INT)
        state = f.index(ended, f.index(1, -END, read("starts", start)), arrival)
        last = f.index(1, -1, read("first", f.index(1, 1, state)))
        outcome = choose(draw, "thresholds", read("first", state), last, halvings)
        f.store(build.trunc(outcome, SHORT), args["outcomes"], f.index(run, args["steps"], time))
        f.store(read("after", outcome), args["arrivals"], run)

    def some_runs(first: Code) -> list[Code]:
        stop = f.smaller(f.index(1, _IN_TURNS, first), args["runs"])
        f.loop(0, args["steps"], lambda time: f.loop(first, stop, lambda run: step(time, run)))
        return [stop]

    f.repeat_while(lambda first: build.icmp_signed("<", first, args["runs"]), some_runs, [INT(0)])
    return f.compile()


@lru_cache(maxsize=1)
def _chain(model: Model) -> tuple[Compiled, dict[str, Array | int]]:
    first = np.searchsorted(model.state, np.arange(len(model.states)))
    outcomes = _Choices.of(np.split(model.probability * model.taken(model.behaviour), first[1:]))
    possible = np.flatnonzero(model.start)
    starts = _Choices.of([model.start[possible]])
    return _walk(starts.halvings, outcomes.halvings), {
        "start_thresholds": starts.thresholds,
        "starts": possible,
        "last_start": len(possible) - 1,
        "thresholds": outcomes.thresholds,
        "first": outcomes.first,
        "after": model.next_state,
    }


class Sampler:
    """Each step takes two draws: one for a start, whether or not it is needed, and its own."""

    def __init__(self, model: Model, generators: Generators) -> None:
        self.model, self.generators = model, generators
        self.arrivals = np.full(len(generators.states), END)

    def sample(self, steps: int) -> Array:
        """Run × step: the outcomes of the next steps."""
        walk, tables = _chain(self.model)
        outcomes = np.empty((len(self.arrivals), steps), np.int32)
        state = {"generators": self.generators.states, "arrivals": self.arrivals}
        walk(walk.bind(**tables, **state, outcomes=outcomes, runs=len(outcomes), steps=steps))
        return outcomes
