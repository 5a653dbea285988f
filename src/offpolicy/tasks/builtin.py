"""The built-in tasks, each written in the keys of a task file."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

Description = dict[str, Any]


def _move(state: int, action: str, to: int | str, **more: float) -> Description:
    return {"state": state, "action": action, "next": to, **more}


def collision(
    length: int = 8, turnaway: float = 0.5, gamma: float = 0.9, features: int = 6
) -> Description:
    """A vehicle drives at a wall, and may turn away on the track's second half."""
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
    ahead = cell[0] + _MOVES[action][0], cell[1] + _MOVES[action][1]
    return ahead if ahead in _CELLS else cell


def _distances(origin: Cell, through: Callable[[Cell], bool]) -> dict[Cell, int]:
    """Steps from `origin` to each cell that paths over `through` cells can reach."""
    distance = {origin: 0}
    queue = [origin]
    for cell in queue:
        for ahead in (_neighbour(cell, action) for action in _MOVES):
            if ahead not in distance:
                distance[ahead] = distance[cell] + 1
                queue += [ahead] if through(ahead) else []
    return distance


def rooms() -> Description:
    """Four rooms, with eight targets: each takes a shortest path to a hallway of its room."""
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


def high_variance_rooms() -> Description:
    """Rooms, where the behaviour almost always goes one way in four cells."""
    favoured = {(1, 1): "left", (1, 8): "left", (8, 1): "right", (8, 8): "right"}
    skewed: dict[Any, Any] = {
        list(_CELLS).index(cell): {action: 0.97 if action == way else 0.01 for action in _MOVES}
        for cell, way in favoured.items()
    }
    return rooms() | {"behaviour": {"default": "uniform", **skewed}}


def baird() -> Description:
    """Baird's counterexample, on which off-policy TD diverges."""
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
        "target": "solid",
        "features": features,
        "initial_weights": [1, 1, 1, 1, 1, 1, 10, 1],
    }


def boyan() -> Description:
    """Boyan's chain: on-policy, with features that can represent the values exactly."""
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


def _random_walk(features: Any) -> Description:
    """Five states in a row; the target leans right."""
    return {
        "states": 5,
        "actions": ["left", "right"],
        "gamma": 1,
        "start": 2,
        "transitions": [
            _move(0, "left", "end", reward=-1),
            *(_move(state, "left", state - 1) for state in range(1, 5)),
            *(_move(state, "right", state + 1) for state in range(4)),
            _move(4, "right", "end", reward=1),
        ],
        "behaviour": "uniform",
        "target": {"default": [0.4, 0.6]},
        "features": features,
    }


_DEPENDENT = [
    [on / math.sqrt(sum(row)) for on in row]
    for row in ((1, 0, 0), (1, 1, 0), (1, 1, 1), (0, 1, 1), (0, 0, 1))
]

TASKS: dict[str, Callable[..., Description]] = {
    "collision": collision,
    "rooms": rooms,
    "high_variance_rooms": high_variance_rooms,
    "baird": baird,
    "boyan": boyan,
    "random_walk_tabular": partial(_random_walk, "tabular"),
    "random_walk_inverted": partial(_random_walk, (1 - np.eye(5)) / 2),
    "random_walk_dependent": partial(_random_walk, _DEPENDENT),
}
