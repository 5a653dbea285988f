"""An MDP that is given as the arrays P and R, in the keys of a task file."""

from typing import Any

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.inputs.entry import Entry
from offpolicy.tasks.description import MAX_ACTIONS, MAX_STATES, given_keys
from offpolicy.tasks.names import Names, check_unlabelled
from offpolicy.tasks.outcomes import Outcomes, check_count


def array_keys(p: Any, r: Any, entry: Entry) -> dict[str, Any]:
    """`entry` has the other keys."""
    p_entry, r_entry = entry.member(p, "P"), entry.member(r, "R")
    p, r = _finite(p_entry), _finite(r_entry)
    if p.ndim != 3 or p.shape[0] != p.shape[2] or not p.size:
        swapped = p.ndim == 3 and p.shape[1] == p.shape[2]
        cure = " For P[action, state, next], pass np.swapaxes(P, 0, 1)." * swapped
        raise p_entry.error(f"has shape {p.shape}. Give P[state, action, next].{cure}")
    if not r.ndim or r.shape != p.shape[: r.ndim]:
        raise r_entry.error(
            f"has shape {r.shape}. Give rewards by state {p.shape[:1]}, by state and action "
            f"{p.shape[:2]}, or like P {p.shape}."
        )
    check_count(p_entry, int(np.count_nonzero(p)))
    where = np.nonzero(p)
    state, action, arrival = map(np.ascontiguousarray, where)
    outcomes = Outcomes(state, action, arrival, p[where], r[where[: r.ndim]] + 0.0)

    keys = sized_keys(entry, len(p), p.shape[1], outcomes)
    # Arrays have no way to say `end`, so they let the last state absorb, or leave its row empty.
    moves_on = np.isin(np.arange(len(p)), state[(arrival != state) | (outcomes.reward != 0)])
    if moves_on.any():
        keys.setdefault("terminal", ~moves_on)
    if r.ndim < 3:
        for lost in np.flatnonzero(~p.any(axis=(1, 2)) & r.reshape(len(p), -1).any(axis=1)):
            raise r_entry.error(
                f"state {lost} has a reward, but is never left, and rewards are paid on leaving. "
                "To pay on arrival, pass np.broadcast_to(R, P.shape) for R by state."
            )
    return keys


def sized_keys(entry: Entry, states: int, actions: int, outcomes: Outcomes) -> dict[str, Any]:
    """The user's keys with these transitions. `states` and `actions` may give names."""
    keys: dict[str, Any] = given_keys(entry)
    if "transitions" in keys:
        raise keys["transitions"].error("are given already. Remove this key.")
    for what, count, limit in (("state", states, MAX_STATES), ("action", actions, MAX_ACTIONS)):
        named = keys.setdefault(f"{what}s", entry.member(count, f"{what}s"))
        if len(Names(named, what, limit)) != count:
            raise named.error(f"the transitions have {count} {what}s. Name as many.")
    return keys | {"transitions": outcomes}


def _finite(entry: Entry) -> Floats:
    check_unlabelled(entry)
    try:
        array = np.asarray(entry.value)
        values = array.astype(float, copy=False) if array.dtype.kind in "biufO" else None
    except (ValueError, TypeError):
        values = None
    if values is None:
        raise entry.error("is not an array of real numbers. Pass a dense NumPy array.")
    for place in np.argwhere(~np.isfinite(values))[:1]:
        raise entry.error(f"the value at {place.tolist()} is not finite. Give a number.")
    return values
