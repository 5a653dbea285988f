"""Draws the random numbers of many runs at once, exactly as NumPy's generators would.

Making one of NumPy's takes as long as thousands of steps, which can triple a sweep of many short
runs. So its seeding (SeedSequence) and its generator (PCG64, O'Neill 2014) are done here in bulk.
"""

import math
from functools import cache, partial, reduce
from itertools import count, pairwise

import numpy as np
from llvmlite import ir

from offpolicy.algorithms.random_numbers import FRACTION_BITS
from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Compiled, Function, like

LANES = 8  # Generators that advance together.
WORDS = ir.VectorType(INT, LANES)
_MULTIPLIER_HIGH, _MULTIPLIER_LOW = 0x2360ED051FC65DA4, 0x4385DF649FCCF645
# SeedSequence's constants. Each of its two hashes has a first key, and a factor to the next.
_INTO_POOL, _OUT_OF_POOL = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX_LEFT, _MIX_RIGHT = np.uint32(0xCA01F9DD), np.uint32(0x4973F715)
_HASHES_OF_THE_SEED = 16  # How many words SeedSequence hashes for any seed below 2¹²⁸.


def _hashed(words: Array, constants: tuple[int, int], earlier: int) -> Array:
    """Returns SeedSequence's hash of each column in turn, after so many `earlier` hashes."""
    first, factor = constants
    keys = pairwise(first * pow(factor, k, 2**32) % 2**32 for k in count(earlier))
    before, after = np.array([next(keys) for _ in range(words.shape[1])], np.uint32).T
    return _folded((words ^ before) * after)


def _folded(words: Array) -> Array:
    return words ^ (words >> 16)


def _seeds(seed: int, runs: range | Ints, purpose: int) -> Array:
    """Returns `SeedSequence(seed, spawn_key=(run, purpose)).generate_state(4, uint64)` by run."""
    pool = np.random.SeedSequence(seed).pool
    for k, key in enumerate((runs, [purpose])):
        words = np.array(key, np.uint32)[:, np.newaxis].repeat(4, axis=1)
        hashed = _hashed(words, _INTO_POOL, _HASHES_OF_THE_SEED + 4 * k)
        pool = _folded(_MIX_LEFT * pool - _MIX_RIGHT * hashed)
    halves = _hashed(np.tile(pool, 2), _OUT_OF_POOL, 0).astype(np.uint64)
    return halves[:, 0::2] | halves[:, 1::2] << 32


def draw(f: Function, block: Code) -> Code:
    """Emits the next number on [0, 1), times 2⁵³, of each generator in one block of LANES."""
    build, place = f.ir, f.at(f.args["generators"], f.index(block, 4), WORDS)
    low, high, increment_low, increment_high = (f.load(place, k, WORDS) for k in range(4))

    # The state has 128 bits. It is multiplied by a constant, and its increment is added.
    crossed = build.mul(high, WORDS(_MULTIPLIER_LOW)), build.mul(low, WORDS(_MULTIPLIER_HIGH))
    overflow = _upper_word(f, low, _MULTIPLIER_LOW)
    low = build.add(build.mul(low, WORDS(_MULTIPLIER_LOW)), increment_low)
    carry = build.zext(build.icmp_unsigned("<", low, increment_low), WORDS)
    high = reduce(build.add, [*crossed, increment_high, overflow, carry])
    f.store(low, place, 0)
    f.store(high, place, 1)

    bits, rotation = build.xor(high, low), build.lshr(high, WORDS(58))
    return build.lshr(f.intrinsic("fshr", bits, bits, rotation), WORDS(64 - FRACTION_BITS))


def _upper_word(f: Function, words: Code, factor: int) -> Code:
    """Returns the upper 64 bits of words·factor, by long multiplication in halves of 32 bits."""
    build = f.ir

    def halves(value: Code) -> tuple[Code, Code]:
        return build.lshr(value, WORDS(32)), build.and_(value, WORDS(2**32 - 1))

    (a, b), (c, d) = halves(words), map(WORDS, divmod(factor, 2**32))
    carried, middle = halves(build.add(build.mul(a, d), halves(build.mul(b, d))[0]))
    also_carried, _ = halves(build.add(build.mul(b, c), middle))
    return reduce(build.add, [build.mul(a, c), carried, also_carried])


@cache
def _uniform() -> Compiled:
    """Compiles a function that draws `count` numbers from every generator."""
    f = Function(generators=np.uint64, numbers=np.float64, blocks=None, count=None)
    floats = like(WORDS, FLOAT)

    def draw_one(block: Code, k: Code) -> None:
        numbers = f.ir.fmul(f.ir.sitofp(draw(f, block), floats), floats(2.0**-FRACTION_BITS))
        f.store(numbers, f.args["numbers"], f.index(block, f.args["count"], k))

    f.loop(0, f.args["blocks"], lambda block: f.loop(0, f.args["count"], partial(draw_one, block)))
    return f.compile()


class Generators:
    """Holds a generator for each run. Those of another `purpose` are independent of them."""

    def __init__(self, seed: int, runs: range | Ints, purpose: int) -> None:
        self.count = len(runs)
        seeds = np.resize(_seeds(seed, runs, purpose), (math.ceil(len(runs) / LANES), LANES, 4))
        high, low, increment_high, increment_low = np.moveaxis(seeds, 2, 0)
        increment_high, increment_low = (
            increment_high << 1 | increment_low >> 63,
            increment_low << 1 | 1,
        )
        # PCG64 starts one step after the sum of its seed and its increment.
        low = low + increment_low
        high = high + increment_high + (low < increment_low)
        self.blocks = np.stack([low, high, increment_low, increment_high], axis=1)
        self.random(())

    def random(self, shape: tuple[int, ...]) -> Floats:
        """Returns run × shape: each generator's next numbers on [0, 1)."""
        numbers = np.empty((len(self.blocks), math.prod(shape), LANES))
        arrays = {"generators": self.blocks, "numbers": numbers}
        _uniform()(_uniform().bind(**arrays, blocks=len(numbers), count=numbers.shape[1]))
        return numbers.mT.reshape(-1, *shape)[: self.count]
