"""One run's experience, which every instance learns from."""

from dataclasses import dataclass, replace

from offpolicy.common.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Run:
    features: Floats  # state × feature
    outcomes: Ints  # By step: which of the task's outcomes happened.
    seed: int = 0
    number: int = 0
    # By step, where the outcome does not tell all.
    rewards: Floats | None = None  # In place of the task's.
    cuts: Bools | None = None  # The episode stops after this step, though it has not ended.

    def first(self, steps: int) -> "Run":
        return replace(
            self,
            outcomes=self.outcomes[:steps],
            rewards=None if self.rewards is None else self.rewards[:steps],
            cuts=None if self.cuts is None else self.cuts[:steps],
        )
