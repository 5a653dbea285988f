"""Copies a user's environment, so that later changes to it do not reach the task."""

from contextlib import suppress
from typing import Any

import numpy as np

from offpolicy.common.errors import InputError
from offpolicy.tasks.gymnasium.simulator import are_same, copied

_STEPS = 100


def own_environment(env: Any) -> Any:
    """Returns a copy with all the attributes of the original, or one that acts as it does."""
    from offpolicy.algorithms.copies import whole_copy  # Jobs that only read steps never need it.

    try:
        own, made_anew = whole_copy(env)
    except Exception as fault:  # An environment can hold anything.
        raise InputError(f"cannot be copied ({fault}). Give one that is newly made.") from None
    if made_anew and not are_same(_episode(whole_copy(own)[0]), _episode(env)):
        names = ", ".join(f"`{name}`" for name in dict.fromkeys(made_anew))
        raise InputError(
            f"acts differently once it is copied. A copy has to make {names} anew, so changes to "
            "that are lost. Make them in __init__() or reset()."
        )
    return own


def _episode(env: Any) -> list[Any]:
    space, seen = env.action_space, []
    with suppress(Exception):  # Not every action is allowed everywhere.
        seen.append(copied(env.reset(seed=0)[0]))
        for action in np.random.default_rng(0).integers(space.n, size=_STEPS):
            seen.append(copied(env.step(int(space.start + action))[:4]))
            if any(seen[-1][2:]):
                break
    return seen
