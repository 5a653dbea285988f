"""Holds the measures that an experiment asks for."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.measures.custom import CustomMeasure, MeasuredTask
from offpolicy.tasks.mdp.model import Model


@dataclass(frozen=True)
class ChosenMeasures:
    """Names what an experiment measures, and the one measure that selects its winners."""

    names: tuple[str, ...]  # The built-in ones in the catalogue's order, and then the user's.
    select_by: str
    custom: dict[str, CustomMeasure]

    @property
    def built_in(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.custom)

    @property
    def compiled(self) -> tuple[str, ...]:
        """Returns the measures that a kernel takes. It needs one at least, to notice divergence."""
        return self.built_in or ("weight_norm",)

    def custom_errors(self, model: Model, target: int, features: Floats, weights: Floats) -> Floats:
        """Returns measure × row of the user's measures, for rows of one target's weights."""
        if not self.custom:
            return np.empty((0, len(weights)))
        task = MeasuredTask(model, target, features)
        return np.array([measure.errors(task, weights) for measure in self.custom.values()])
