"""Samples the behaviour's trajectories. A Markov chain cannot be vectorised, so it is compiled."""

from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np

from offpolicy.algorithms.random_numbers import FRACTION_BITS
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.data.outcome_table import row_kind
from offpolicy.engine.llvm.generators import LANES, Generators, draw
from offpolicy.engine.llvm.native import INT, Code, Compiled, Function, type_of
from offpolicy.tasks.mdp.model import END, Model

# Draws are made for a burst of so many steps, and then used. With few, the CPU overlaps the two.
_DRAWN_AHEAD = 2


@dataclass(frozen=True)
class _Choices:
    """Holds lists of options end to end. A draw picks the first whose threshold is above it."""

    thresholds: Ints
    first: Ints  # Where each list starts, and where the last one ends.

    @classmethod
    def of(cls, lists: list[Floats]) -> "_Choices":
        """Returns the choices for these lists of probabilities."""
        sums = np.concatenate([_running_sums(probabilities) for probabilities in lists])
        thresholds = np.ceil(sums * 2.0**FRACTION_BITS).astype(np.int64)
        return cls(thresholds, np.cumsum([0, *map(len, lists)]))

    @property
    def halvings(self) -> int:
        """Returns how many steps a binary search of the longest list takes."""
        return int(np.diff(self.first).max() - 1).bit_length()


def _running_sums(probabilities: Floats) -> Floats:
    """Returns the cumulative probabilities, with exactly 1 from the last possible option on."""
    sums = np.cumsum(probabilities)
    sums[np.flatnonzero(probabilities).max(initial=0) :] = 1
    return sums


@cache
def _walk(start_halvings: int, halvings: int, dtype: np.dtype) -> Compiled:
    """Compiles the sampler, for searches of these depths and outcomes of this type."""
    kind = dtype.type
    tables = (
        "start_thresholds",
        "starts",
        "thresholds",
        "first",
        "next_state",
        "arrivals",
        "draws",
    )
    f = Function(
        **dict.fromkeys(tables, np.int64),
        **dict.fromkeys(("last_start", "runs", "steps")),
        generators=np.uint64,
        outcomes=kind,
    )
    build, args = f.ir, f.args

    def read(table: str, index: Code) -> Code:
        return f.load(args[table], index, INT)

    def choose(drawn: Code, table: str, first: Code, last: Code, halvings: int) -> Code:
        """Returns the option that a draw picks. It has no branch, since no CPU can foresee one."""
        for stride in (2**k for k in reversed(range(halvings))):
            probe = f.smaller(f.index(1, stride - 1, first), last) if stride > 1 else first
            passed = build.icmp_signed(">=", drawn, read(table, probe))
            first = f.index(build.zext(passed, INT), stride, first)
        return first

    def step(time: Code, draws: Code, first_run: Code, lane: Code) -> None:
        run = build.add(first_run, lane)
        for_start, for_outcome = (f.load(draws, f.index(k, LANES, lane), INT) for k in range(2))
        arrival = read("arrivals", run)
        start = choose(for_start, "start_thresholds", INT(0), args["last_start"], start_halvings)
        # This is `start state if arrival == END else arrival`, without a branch. END is -1.
        if_ended = build.ashr(arrival, INT(63))
        state = build.xor(arrival, build.and_(if_ended, build.not_(read("starts", start))))
        last = f.index(1, -1, read("first", f.index(1, 1, state)))
        outcome = choose(for_outcome, "thresholds", read("first", state), last, halvings)
        place = f.index(run, args["steps"], time)
        f.store(build.trunc(outcome, type_of(kind)), args["outcomes"], place)
        f.store(read("next_state", outcome), args["arrivals"], run)

    def take_burst(block: Code, burst: Code) -> None:
        first_run, first = f.index(block, LANES), f.index(burst, _DRAWN_AHEAD)
        runs = f.smaller(INT(LANES), build.sub(args["runs"], first_run))
        steps = f.smaller(INT(_DRAWN_AHEAD), build.sub(args["steps"], first))
        f.loop(0, f.index(steps, 2), lambda k: f.store(draw(f, block), args["draws"], k))

        def step_all_runs(k: Code) -> None:
            # A step waits for the one before it, so the runs alternate.
            draws = f.at(args["draws"], f.index(k, 2 * LANES), INT)
            f.loop(0, runs, partial(step, build.add(first, k), draws, first_run))

        f.loop(0, steps, step_all_runs)

    blocks, bursts = f.divide_up(args["runs"], LANES), f.divide_up(args["steps"], _DRAWN_AHEAD)
    f.loop(0, blocks, lambda block: f.loop(0, bursts, partial(take_burst, block)))
    return f.compile()


@lru_cache(maxsize=1)
def _chain(model: Model) -> tuple[Compiled, dict[str, Array | int]]:
    """Returns a task's compiled sampler, and the tables that are its arguments."""
    first = np.searchsorted(model.state, np.arange(len(model.states)))
    outcomes = _Choices.of(np.split(model.probability * model.taken(model.behaviour), first[1:]))
    possible = np.flatnonzero(model.start)
    starts = _Choices.of([model.start[possible]])
    walk = _walk(starts.halvings, outcomes.halvings, np.dtype(row_kind(len(model.state))))
    return walk, {
        "start_thresholds": starts.thresholds,
        "starts": possible,
        "last_start": len(possible) - 1,
        "thresholds": outcomes.thresholds,
        "first": outcomes.first,
        "next_state": model.next_state,
    }


class Sampler:
    """Samples runs of a finite task under the behaviour.

    Each step takes two draws: one for a start state, needed or not, and one for the outcome.
    """

    def __init__(self, model: Model, generators: Generators) -> None:
        self.model, self.generators = model, generators
        self.arrivals = np.full(generators.count, END)  # The state that each run has got to.

    def sample(self, steps: int) -> Array:
        """Returns run × step: the outcomes of the next steps."""
        walk, tables = _chain(self.model)
        outcomes = np.empty((len(self.arrivals), steps), walk.kinds["outcomes"])
        state = {"generators": self.generators.blocks, "arrivals": self.arrivals}
        state["draws"] = np.empty((_DRAWN_AHEAD, 2, LANES), np.int64)
        walk(walk.bind(**tables, **state, outcomes=outcomes, runs=len(outcomes), steps=steps))
        return outcomes
