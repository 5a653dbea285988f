"""The generators of many runs at once. Each gives the numbers that NumPy's would.

Making one of NumPy's takes as long as thousands of steps, so its seeding (SeedSequence) and its
generator (PCG64, O'Neill 2014) are done here in bulk.
"""

from functools import cache
from itertools import count, pairwise

import numpy as np
from llvmlite import ir

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.native import FLOAT, INT, Code, Compiled, Function

FRACTION_BITS = 53
WIDE = ir.IntType(128)
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
# SeedSequence's constants. Each of its two hashes has a first key, and a factor to the next.
_INTO_POOL, _OUT_OF_POOL = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_KEPT, _TAKEN = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_HASHES_OF_THE_SEED = 16  # Of any seed below 2¹²⁸.


def _hashed(words: Array, constants: tuple[int, int], earlier: int) -> Array:
    """Each column by its own pair of keys, after so many `earlier` hashes."""
    first, factor = constants
    keys = pairwise(first * pow(factor, k, 2**32) % 2**32 for k in count(earlier))
    before, after = np.array([next(keys) for _ in range(words.shape[1])], np.uint32).T
    return _folded((words ^ before) * after)


def _folded(words: Array) -> Array:
    return words ^ (words >> 16)


def _seeds(seed: int, runs: range | Ints, purpose: int) -> Array:
    """Run × 4: `SeedSequence(seed, spawn_key=(run, purpose)).generate_state(4, np.uint64)`"""
    pool = np.random.SeedSequence(seed).pool
    for k, key in enumerate((runs, [purpose])):
        words = np.array(key, np.uint32)[:, np.newaxis].repeat(4, axis=1)
        hashed = _hashed(words, _INTO_POOL, _HASHES_OF_THE_SEED + 4 * k)
        pool = _folded(_KEPT * pool - _TAKEN * hashed)
    halves = _hashed(np.tile(pool, 2), _OUT_OF_POOL, 0).astype(np.uint64)
    return halves[:, 0::2] | halves[:, 1::2] << 32


class GeneratorCode:
    """Emits one run's generator, whose state and increment are in the argument `generators`."""

    def __init__(self, f: Function, run: Code) -> None:
        self.f, self.place = f, f.at(f.args["generators"], f.index(run, 2), WIDE)
        self.state, self.increment = (f.load(self.place, k, WIDE) for k in range(2))

    def draw(self) -> Code:
        """The next number on [0, 1), times 2⁵³."""
        build = self.f.ir
        self.state = build.add(build.mul(self.state, WIDE(_MULTIPLIER)), self.increment)
        high = build.trunc(build.lshr(self.state, WIDE(64)), INT)
        bits, turn = build.xor(high, build.trunc(self.state, INT)), build.lshr(high, INT(58))
        back = build.and_(build.neg(turn), INT(63))
        rotated = build.or_(build.lshr(bits, turn), build.shl(bits, back))
        return build.lshr(rotated, INT(64 - FRACTION_BITS))

    def save(self) -> None:
        self.f.store(self.state, self.place, 0)


@cache
def _uniform() -> Compiled:
    f = Function(generators=np.uint64, numbers=np.float64, runs=None, count=None)

    def draw(run: Code, k: Code) -> None:
        generator = GeneratorCode(f, run)
        number = f.ir.fmul(f.ir.sitofp(generator.draw(), FLOAT), FLOAT(2.0**-FRACTION_BITS))
        f.store(number, f.args["numbers"], f.index(run, f.args["count"], k))
        generator.save()

    f.loop(0, f.args["runs"], lambda run: f.loop(0, f.args["count"], lambda k: draw(run, k)))
    return f.compile()


class Generators:
    """One for each run, for one purpose."""

    def __init__(self, seed: int, runs: range | Ints, purpose: int) -> None:
        high, low, step_high, step_low = _seeds(seed, runs, purpose).T
        step_high, step_low = step_high << 1 | step_low >> 63, step_low << 1 | 1
        # PCG64 starts one step after the sum of its seed and its increment.
        low = low + step_low
        high = high + step_high + (low < step_low)
        self.states = np.column_stack([low, high, step_low, step_high])
        self.random(())

    def random(self, shape: tuple[int, ...]) -> Floats:
        """Run × shape."""
        numbers = np.empty((len(self.states), *shape))
        arrays = {"generators": self.states, "numbers": numbers}
        _uniform()(_uniform().bind(**arrays, runs=len(numbers), count=numbers[0].size))
        return numbers
