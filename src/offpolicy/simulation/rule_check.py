"""Chooses the instances and the updates on which a user's kernel is compared with NumPy."""

from collections.abc import Sequence

import numpy as np

from offpolicy.engine.step_check import StepCheck
from offpolicy.experiment.label import Label
from offpolicy.simulation.source import Source, Steppers
from offpolicy.tracer.graph import ordered
from offpolicy.tracer.program import Program

# The best instance is compared on this many updates, and the others on a tenth as many together.
MOST_UPDATES = 20_000
_SHARE_OF_THE_OTHERS = 0.1
# The others must be simulated up to their windows, which may take this many steps in all.
_MOST_STEPS_OF_THE_OTHERS = 2_000_000
# A slow rule is compared on fewer updates. The estimate is fixed, so every machine does the same.
_MOST_SECONDS = 1.5
_SECONDS_PER_NODE, _SECONDS_PER_ELEMENT, _SECONDS_PER_STORED_NUMBER = 5e-7, 2e-9, 4e-8


def compare_with_numpy(label: Label, row: int, steppers: Steppers, share: float = 1) -> float:
    """Compares a share of one instance's updates. Returns the largest gap, or raises a Mismatch."""
    assert label.program.user_rule is not None
    parameters = label.parameters_at(np.array([row]))
    values = {name: column.item() for name, column in parameters.items()}
    algorithm = label.program.user_rule.copy()
    gaps = [
        StepCheck(algorithm, values, stepper).run(share)
        for stepper in steppers(label.program, parameters)
    ]
    return max(gaps, default=0)


def check_to_the_end(source: Source, label: Label, rows: Sequence[int], run: int) -> float:
    """Compares some instances with NumPy up to a run's last step, as `compare_with_numpy` does.

    The first of `rows` gets most of the effort.
    """
    steppers = source.steppers(run)
    updates = source.schedule.steps * source.updates_per_step
    affordable = _MOST_SECONDS / _seconds_per_update(label.program, source.size)
    share = min(MOST_UPDATES, affordable) / updates
    gaps = [compare_with_numpy(label, rows[0], steppers, share)]

    # Each of the others is compared on 500 updates at least, so a slow rule can afford few.
    most_others = int(min(_MOST_STEPS_OF_THE_OTHERS / updates, affordable / 500))
    others = rows[1 : 1 + most_others]
    for row in others:
        share_of_one = share * _SHARE_OF_THE_OTHERS / len(others)
        gaps.append(compare_with_numpy(label, row, steppers, share_of_one))
    return max(gaps)


def _seconds_per_update(program: Program, size: int) -> float:
    """Returns roughly what it takes to compare one update of the program's slowest kernel."""
    by_graph = (ordered(graph.updates.values()) for graph in program.graphs.values())
    on_numpy = max(
        sum(_SECONDS_PER_NODE + _SECONDS_PER_ELEMENT * size**node.rank for node in nodes)
        for nodes in by_graph
    )
    numbers = sum(size**rank for rank in program.ranks.values())
    return on_numpy + _SECONDS_PER_STORED_NUMBER * numbers
