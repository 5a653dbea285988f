"""Turns an MDP that is given as the arrays P and R into the keys of a task file."""

from typing import Any

import numpy as np

from offpolicy.inputs.entry import Entry
from offpolicy.inputs.entry_arrays import real_array
from offpolicy.tasks.mdp.description import MAX_ACTIONS, MAX_STATES, given_keys
from offpolicy.tasks.mdp.outcomes import Outcomes, check_count
from offpolicy.tasks.mdp.state_names import Names


def array_keys(p: Any, r: Any, entry: Entry) -> dict[str, Any]:
    """Returns the keys of the task with these P and R. `entry` has the user's other keys."""
    p_entry, r_entry = entry.member(p, "P"), entry.member(r, "R")
    # NumPy cannot swap the axes of a list of sparse matrices.
    is_sparse = isinstance(p, list | tuple) and any(hasattr(matrix, "toarray") for matrix in p)
    swap = "np.stack([m.toarray() for m in P], axis=1)" if is_sparse else "np.swapaxes(P, 0, 1)"
    p, r = real_array(p_entry), real_array(r_entry)
    if p.ndim != 3 or p.shape[0] != p.shape[2] or not p.size:
        swapped = p.ndim == 3 and p.shape[1] == p.shape[2]
        cure = ""
        if swapped:
            cure = f" For P[action, state, next], pass {swap}."
        raise p_entry.error(f"has shape {p.shape}. Give P[state, action, next].{cure}")
    if r.shape != p.shape[:2] and r.shape in ((len(p), 1), (1, len(p))):
        r = r.ravel()  # A sparse matrix has no other form for a vector.
    if not r.ndim or r.shape != p.shape[: r.ndim]:
        raise r_entry.error(
            f"has shape {r.shape}. Give rewards by state {p.shape[:1]}, by state and action "
            f"{p.shape[:2]}, or like P {p.shape}."
        )
    if p.shape[0] == p.shape[1] and not np.array_equal(p, p.swapaxes(0, 1)):
        p_entry.warn(
            "has as many actions as states, and is read as P[state, action, next]. If it is "
            f"P[action, state, next], as in pymdptoolbox, pass {swap}."
        )
    check_count(p_entry, int(np.count_nonzero(p)))
    where = np.nonzero(p)
    state, action, arrival = map(np.ascontiguousarray, where)
    outcomes = Outcomes(state, action, arrival, p[where], r[where[: r.ndim]] + 0.0)

    keys = sized_keys(entry, range(len(p)), range(p.shape[1]), outcomes)
    # Arrays have no way to say `end`, so they let the last state absorb, or leave its row empty.
    moves_on = np.isin(np.arange(len(p)), state[(arrival != state) | (outcomes.reward != 0)])
    if moves_on.any():
        keys.setdefault("terminal", ~moves_on)
    if r.ndim < 3:
        never_paid = ~p.any(axis=(1, 2)) & r.reshape(len(p), -1).any(axis=1)
        if never_paid.any():
            raise r_entry.error(
                f"state {never_paid.argmax()} has a reward, but is never left, and rewards are "
                "paid on leaving. To pay on arrival, pass np.broadcast_to(R, P.shape) for R by "
                "state."
            )
    return keys


def sized_keys(entry: Entry, states: range, actions: range, outcomes: Outcomes) -> dict[str, Any]:
    """Returns the user's keys with these outcomes, and with states and actions to match."""
    keys: dict[str, Any] = given_keys(entry)
    if "transitions" in keys:
        raise keys["transitions"].error("are given already. Remove this key.")
    for what, numbers, limit in (("state", states, MAX_STATES), ("action", actions, MAX_ACTIONS)):
        count = len(numbers)
        default = list(numbers) if numbers.start else count  # Other numbers serve as names.
        named = keys.setdefault(f"{what}s", entry.member(default, f"{what}s"))
        if len(Names(named, what, limit)) != count:
            raise named.error(f"the transitions have {count} {what}s. Name as many.")
    return keys | {"transitions": outcomes}
