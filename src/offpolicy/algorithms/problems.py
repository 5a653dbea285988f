"""Names the problems of prediction. A task poses one, and a built-in rule solves one."""

from typing import NamedTuple


class Problem(NamedTuple):
    """Says what is to be learned."""

    action_values: bool = False
    average_reward: bool = False

    @property
    def words(self) -> str:
        """Returns what is learned, as a message says it.

        >>> Problem().words, Problem(True, True).words
        ('discounted state values', 'average-reward action values')
        """
        setting = "average-reward" if self.average_reward else "discounted"
        return f"{setting} {'action' if self.action_values else 'state'} values"


STATE_VALUES = Problem()
ACTION_VALUES = Problem(action_values=True)
AVERAGE_REWARD = Problem(average_reward=True)
