"""Describes the built-in tasks. Each function returns the keys of a task file.

A `ValueError` says why some parameters make no task.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from offpolicy.tasks.mdp.model import stranded
from offpolicy.tasks.mdp.outcomes import MAX_OUTCOMES, Outcomes

Keys = dict[str, Any]


def _move(state: int, action: str, to: int | str, **more: float) -> Keys:
    """Returns one item of a task file's `transitions`."""
    return {"state": state, "action": action, "next": to, **more}


def collision(
    length: int = 8, turnaway: float = 0.5, gamma: float = 0.9, features: int = 6
) -> Keys:
    """Describes a vehicle that drives at a wall, and may turn away on the track's second half."""
    far, near = range(length // 2), range(length // 2, length)
    return {
        "states": length,
        "actions": ["forward", "turnaway"],
        "gamma": gamma,
        "start": list(far),
        "transitions": [
            *(_move(state, "forward", state + 1) for state in range(length - 1)),
            _move(length - 1, "forward", "end", reward=1),
            *(_move(state, "turnaway", "end") for state in near),
        ],
        "behaviour": {"default": "forward"} | {s: [1 - turnaway, turnaway] for s in near},
        "target": "forward",
        "features": {"random_binary": features},
    }


_FLOOR_PLAN = """
.....#.....
.....#.....
.....H.....
.....#.....
.....#.....
#H####.....
.....###H##
.....#.....
.....#.....
.....H.....
.....#.....
"""
_CELLS = {
    (x, y): sign
    for y, row in enumerate(reversed(_FLOOR_PLAN.split()))
    for x, sign in enumerate(row)
    if sign != "#"
}
_MOVES = {"up": (0, 1), "down": (0, -1), "right": (1, 0), "left": (-1, 0)}
_CORNERS = {
    "south-west": (0, 0),
    "north-west": (0, 10),
    "north-east": (10, 10),
    "south-east": (10, 0),
}
Cell = tuple[int, int]


def _neighbour(cell: Cell, action: str) -> Cell:
    """Returns the cell that an action leads to, which is the same cell at a wall."""
    ahead = cell[0] + _MOVES[action][0], cell[1] + _MOVES[action][1]
    return ahead if ahead in _CELLS else cell


def _distances(origin: Cell, through: Callable[[Cell], bool]) -> dict[Cell, int]:
    """Returns the steps from `origin` to each cell that paths over `through` cells reach."""
    distance = {origin: 0}
    queue = [origin]
    for cell in queue:
        for ahead in (_neighbour(cell, action) for action in _MOVES):
            if ahead not in distance:
                distance[ahead] = distance[cell] + 1
                if through(ahead):
                    queue.append(ahead)
    return distance


def rooms() -> Keys:
    """Describes four rooms with eight targets, each of which takes a shortest path to a hallway."""
    number = {cell: index for index, cell in enumerate(_CELLS)}
    targets = {}
    for room_name, corner in _CORNERS.items():
        room = set(_distances(corner, lambda cell: _CELLS[cell] == "."))
        for goal in sorted(cell for cell in room if _CELLS[cell] == "H"):
            distance = _distances(goal, room.__contains__)
            policy = {}
            for cell in sorted(room - {goal}):
                ahead = [_neighbour(cell, action) for action in _MOVES]
                closer = [to in room and distance[to] < distance[cell] for to in ahead]
                policy[number[cell]] = [step / sum(closer) for step in closer]
            targets[f"{room_name} room to {goal}"] = {
                "policy": policy,
                "active": list(policy),
                "reward": {number[goal]: 1},
            }
    features = np.zeros((len(_CELLS), 12))
    for (x, y), state in number.items():
        for tiling in range(3):
            offset = 3 * tiling
            features[state, 4 * tiling + (x + offset) // 10 + 2 * ((y + offset) // 10)] = 1
    return {
        "states": len(_CELLS),
        "actions": list(_MOVES),
        "gamma": 0.9,
        "start": number[0, 0],
        "transitions": [
            _move(state, action, number[_neighbour(cell, action)])
            for cell, state in number.items()
            for action in _MOVES
        ],
        "behaviour": "uniform",
        "targets": targets,
        "features": features,
    }


def high_variance_rooms() -> Keys:
    """Describes the rooms with a behaviour that almost always goes one way in four cells."""
    favoured = {(1, 1): "left", (1, 8): "left", (8, 1): "right", (8, 8): "right"}
    skewed: dict[Any, Any] = {
        list(_CELLS).index(cell): {action: 0.97 if action == way else 0.01 for action in _MOVES}
        for cell, way in favoured.items()
    }
    return rooms() | {"behaviour": {"default": "uniform", **skewed}}


def baird(dashed: float = 0.0) -> Keys:
    """Describes Baird's counterexample, where `dashed` is π of the dashed action."""
    features = np.hstack([2 * np.eye(7), np.ones((7, 1))])
    features[6, 6:] = 1, 2
    return {
        "states": 7,
        "actions": ["dashed", "solid"],
        "gamma": 0.99,
        "start": list(range(7)),
        "transitions": [
            *(_move(s, "dashed", to, probability=1 / 6) for s in range(7) for to in range(6)),
            *(_move(state, "solid", 6) for state in range(7)),
        ],
        "behaviour": {"default": [6 / 7, 1 / 7]},
        "target": {"default": [dashed, 1 - dashed]},
        "features": features,
        "initial_weights": [1, 1, 1, 1, 1, 1, 10, 1],
    }


def boyan() -> Keys:
    """Describes Boyan's chain, which is on-policy, with features that fit the values exactly."""
    return {
        "states": 13,
        "actions": ["on"],
        "gamma": 1,
        "start": 12,
        "terminal": 0,
        "transitions": [
            _move(1, "on", 0, reward=-2),
            *(
                _move(state, "on", state - hop, probability=0.5, reward=-3)
                for state in range(2, 13)
                for hop in (1, 2)
            ),
        ],
        "behaviour": "on",
        "target": "on",
        "features": [
            [max(0, 1 - abs(state - peak) / 4) for peak in (12, 8, 4, 0)] for state in range(13)
        ],
    }


def random_walk(states: int = 5, right: float = 0.5) -> Keys:
    """Describes states in a row, with −1 off the left end and +1 off the right.

    `right` is the target's probability of going right.
    """
    if states % 2 == 0:
        raise ValueError(f"{states} states have no centre to start in. Give an odd number.")
    return {
        "states": states,
        "actions": ["left", "right"],
        "gamma": 1,
        "start": states // 2,
        "transitions": [
            _move(0, "left", "end", reward=-1),
            *(_move(state, "left", state - 1) for state in range(1, states)),
            *(_move(state, "right", state + 1) for state in range(states - 1)),
            _move(states - 1, "right", "end", reward=1),
        ],
        "behaviour": "uniform",
        "target": {"default": [1 - right, right]},
        "features": "tabular",
    }


def _leaning_walk(features: str) -> Keys:
    """Describes a walk on five states whose target goes right 60% of the time."""
    return random_walk(5, 0.6) | {"features": features}


def random_mdp(
    states: int = 10, actions: int = 2, branching: int = 3, gamma: float = 0.9, seed: int = 0
) -> Keys:
    """Describes an endless task in which each action leads to `branching` random states."""
    if branching > states:
        raise ValueError(f"{states} states are too few for `branching` {branching}. Lower it.")
    if states * actions * branching > MAX_OUTCOMES:
        raise ValueError(f"past the limit of {MAX_OUTCOMES:,} outcomes. Lower `branching`.")
    generator = np.random.default_rng(seed)
    pairs = states * actions
    state, action = np.divmod(np.repeat(np.arange(pairs), branching), actions)
    while True:  # Draws again in the rare case that runs could settle in different places.
        arrival = np.concatenate(
            [generator.choice(states, branching, replace=False) for _ in range(pairs)]
        )
        edges = np.zeros((states, states), bool)
        edges[state, arrival] = True
        if not stranded(edges, np.arange(states) == 0).any():
            break
    points = np.sort(generator.random((pairs, branching - 1)))
    gaps = np.diff(points, prepend=0, append=1).ravel()
    rewards = generator.random(len(gaps))
    behaviour, target = generator.random((2, states, actions))
    return {
        "states": states,
        "actions": actions,
        "gamma": gamma,
        "start": 0,
        "transitions": Outcomes(state, action, arrival, gaps, rewards),
        "behaviour": behaviour / behaviour.sum(axis=1, keepdims=True),
        "target": target / target.sum(axis=1, keepdims=True),
        "features": "tabular",
    }


def two_state() -> Keys:
    """Describes two states with the values w and 2w, on which off-policy TD diverges."""
    return {
        "states": 2,
        "actions": ["first", "second"],
        "gamma": 0.9,
        "start": "uniform",
        "transitions": [
            *(_move(state, "first", 0) for state in range(2)),
            *(_move(state, "second", 1) for state in range(2)),
        ],
        "behaviour": "uniform",
        "target": "second",
        "features": [[1], [2]],
        "initial_weights": [10],
    }


def touati() -> Keys:
    """Describes two states on which Tree Backup and Retrace diverge (Touati et al. 2018)."""
    return two_state() | {
        "values": "action",
        "gamma": 0.99,
        "features": [[[1, 0], [0, 1]], [[2, 0], [0, 2]]],
        "initial_weights": [1, 2],
    }


def two_loops(left: float = 0.5) -> Keys:
    """Describes two loops of five steps that share state 0 (Wan, Naik & Sutton 2021).

    `left` is the behaviour's probability of taking the left one. Other states have one action.
    """
    onward = {1: 2, 2: 3, 3: 4, 4: 0, 5: 6, 6: 7, 7: 8}
    return {
        "states": 9,
        "actions": ["left", "right"],
        "average_reward": True,
        "start": "uniform",
        "transitions": [
            _move(0, "left", 1, reward=1),
            _move(0, "right", 5),
            *(_move(state, "left", to) for state, to in onward.items()),
            _move(8, "left", 0, reward=2),
        ],
        "behaviour": {"default": "left", 0: [left, 1 - left]},
        "target": "uniform",
        "features": "tabular",
    }


TASKS: dict[str, Callable[..., Keys]] = {
    "collision": collision,
    "rooms": rooms,
    "high_variance_rooms": high_variance_rooms,
    "baird": baird,
    "boyan": boyan,
    "two_state": two_state,
    "touati": touati,
    "two_loops": two_loops,
    "random_mdp": random_mdp,
    "random_walk": random_walk,
    "random_walk_tabular": partial(_leaning_walk, "tabular"),
    "random_walk_inverted": partial(_leaning_walk, "inverted"),
    "random_walk_dependent": partial(_leaning_walk, "dependent"),
}
