"""The generators of many runs at once. Each gives the numbers that NumPy's would.

Making one of NumPy's takes as long as thousands of steps, so its seeding (SeedSequence) and its
generator (PCG64, O'Neill 2014) are done here in bulk.
"""

import math
from functools import cache, partial, reduce
from itertools import count, pairwise

import numpy as np
from llvmlite import ir

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.engine.llvm.native import FLOAT, INT, Code, Compiled, Function, like

FRACTION_BITS = 53
LANES = 8  # Generators that advance together.
WORDS = ir.VectorType(INT, LANES)
_MULTIPLIER_HIGH, _MULTIPLIER_LOW = 0x2360ED051FC65DA4, 0x4385DF649FCCF645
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


def draw(f: Function, block: Code) -> Code:
    """Emits the next number on [0, 1), times 2⁵³, of each in a block of `generators`."""
    build, place = f.ir, f.at(f.args["generators"], f.index(block, 4), WORDS)
    low, high, step_low, step_high = (f.load(place, k, WORDS) for k in range(4))

    # The state has 128 bits. It is multiplied by a constant, and its increment is added.
    crossed = build.mul(high, WORDS(_MULTIPLIER_LOW)), build.mul(low, WORDS(_MULTIPLIER_HIGH))
    overflow = _upper_word(f, low, _MULTIPLIER_LOW)
    low = build.add(build.mul(low, WORDS(_MULTIPLIER_LOW)), step_low)
    carry = build.zext(build.icmp_unsigned("<", low, step_low), WORDS)
    high = reduce(build.add, [*crossed, step_high, overflow, carry])
    f.store(low, place, 0)
    f.store(high, place, 1)

    bits, turn = build.xor(high, low), build.lshr(high, WORDS(58))
    return build.lshr(f.intrinsic("fshr", bits, bits, turn), WORDS(64 - FRACTION_BITS))


def _upper_word(f: Function, words: Code, factor: int) -> Code:
    """Of a 128-bit product, by long multiplication in halves of 32 bits."""
    build = f.ir

    def halves(value: Code) -> tuple[Code, Code]:
        return build.lshr(value, WORDS(32)), build.and_(value, WORDS(2**32 - 1))

    (a, b), (c, d) = halves(words), map(WORDS, divmod(factor, 2**32))
    carried, middle = halves(build.add(build.mul(a, d), halves(build.mul(b, d))[0]))
    also_carried, _ = halves(build.add(build.mul(b, c), middle))
    return reduce(build.add, [build.mul(a, c), carried, also_carried])


@cache
def _uniform() -> Compiled:
    f = Function(generators=np.uint64, numbers=np.float64, blocks=None, count=None)
    floats = like(WORDS, FLOAT)

    def one(block: Code, k: Code) -> None:
        numbers = f.ir.fmul(f.ir.sitofp(draw(f, block), floats), floats(2.0**-FRACTION_BITS))
        f.store(numbers, f.args["numbers"], f.index(block, f.args["count"], k))

    f.loop(0, f.args["blocks"], lambda block: f.loop(0, f.args["count"], partial(one, block)))
    return f.compile()


class Generators:
    """One for each run, for one purpose."""

    def __init__(self, seed: int, runs: range | Ints, purpose: int) -> None:
        self.count = len(runs)
        seeds = np.resize(_seeds(seed, runs, purpose), (-(-len(runs) // LANES), LANES, 4))
        high, low, step_high, step_low = np.moveaxis(seeds, 2, 0)
        step_high, step_low = step_high << 1 | step_low >> 63, step_low << 1 | 1
        # PCG64 starts one step after the sum of its seed and its increment.
        low = low + step_low
        high = high + step_high + (low < step_low)
        self.blocks = np.stack([low, high, step_low, step_high], axis=1)
        self.random(())

    def random(self, shape: tuple[int, ...]) -> Floats:
        """Run × shape."""
        numbers = np.empty((len(self.blocks), math.prod(shape), LANES))
        arrays = {"generators": self.blocks, "numbers": numbers}
        _uniform()(_uniform().bind(**arrays, blocks=len(numbers), count=numbers.shape[1]))
        return numbers.mT.reshape(-1, *shape)[: self.count]
