"""Computes the numbers of `t.random`. Each is a hash of where it is drawn, so none needs state."""

from typing import Any

from offpolicy.common.digests import digest

# SplitMix64 (Steele, Lea & Flood 2014): its increment, and each round's shift and multiplier.
INCREMENT = 0x9E3779B97F4A7C15
ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
FRACTION_BITS = 53
# A step's draws are numbered: this many for each call, of which an array takes one an element.
DRAWS_PER_CALL = 2**32
_WORD = 2**64 - 1


def mix(x: Any) -> Any:
    """Scrambles 64 bits: an int, or an array of uint64."""
    for shift, multiplier in ROUNDS:
        x = (x ^ (x >> shift)) * multiplier & _WORD
    return x


def random_key(seed: int, run: int, target: int) -> int:
    """Returns the key that seeds one target's draws in one run."""
    return int(digest(int(seed), int(run), target), 16) >> 1


def uniform(key: int, step: int, draw: Any) -> Any:
    """Returns a number on [0, 1) for one of a step's draws, or an array for an array of them."""
    of_step = mix((key + step * INCREMENT) & _WORD)
    bits = mix((draw * INCREMENT + of_step) & _WORD)
    return (bits >> (64 - FRACTION_BITS)) * 2.0**-FRACTION_BITS
