"""Declares which stored results each release has found to be wrong.

After an upgrade, shards are kept if a sample of them comes out the same. A sample can miss a fault
that shows in only some instances. So a change that corrects a number must add a row here.
"""

from collections.abc import Callable
from dataclasses import dataclass

from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.label import Label


@dataclass(frozen=True)
class Correction:
    """Voids one kind of shard, if it was made before the correction."""

    reason: str  # It follows "because" in a message.
    voids: Callable[[Experiment, Label], bool] = lambda experiment, label: False
    voids_rollouts: bool = False  # And with them all that was learned from them.


def _is_a_compiled_user_rule(experiment: Experiment, label: Label) -> bool:
    return bool(label.program.user_rule) and not label.program.obstacle


# A folder notes how many of these its shards have had. So add at the end, and never remove one.
CORRECTIONS = [
    Correction("release 0.3 corrected how users' rules are compiled", _is_a_compiled_user_rule),
    Correction("release 0.3 corrected Gymnasium roll-outs", voids_rollouts=True),
]


def corrections_of(experiment: Experiment, label: Label, since: int = 0) -> list[int]:
    """Returns the numbers of the corrections that void a label's shards, from `since` on."""
    return [
        number
        for number, each in enumerate(CORRECTIONS)
        if number >= since
        and (each.voids(experiment, label) or (each.voids_rollouts and experiment.rollout))
    ]
