"""Lists the built-in tasks, algorithms and measures, for `offpolicy list`."""

from collections.abc import Mapping

from offpolicy.algorithms.catalogue import CATALOGUE, names_for
from offpolicy.algorithms.problems import ACTION_VALUES, AVERAGE_REWARD, STATE_VALUES
from offpolicy.common.formatting import aligned
from offpolicy.experiment.grids import yaml_key
from offpolicy.measures.catalogue import MEASURES
from offpolicy.tasks.builtin_keys import COMMON_KEYS, TASK_NAMES, task_parameters


def _default(value: float | None) -> str:
    if value is None:
        return ""
    return f" = {str(value).lower()}" if isinstance(value, bool) else f" = {value:g}"


def with_defaults(parameters: Mapping[str, float | None]) -> list[str]:
    """Returns each parameter's key, with its default if it has one."""
    return [yaml_key(name) + _default(value) for name, value in parameters.items()]


def print_catalogue() -> None:
    def listed(parameters: Mapping[str, float | None]) -> str:
        return ", ".join(with_defaults(parameters))

    tasks = [[name, listed(task_parameters(name))] for name in TASK_NAMES]
    print(aligned([["task", "parameters"], *tasks]), end="\n\n")
    print(f"Every task also takes {', '.join(COMMON_KEYS)}.", end="\n\n")
    for problem in (STATE_VALUES, ACTION_VALUES, AVERAGE_REWARD):
        rows = [["algorithm", f"for {problem.words}", "parameters"]]
        for name in names_for(problem):
            listing = CATALOGUE[name]
            called = " or ".join([listing.title, *listing.aliases[:1]])
            rows.append([name, called, listed(listing.algorithm.parameters)])
        print(aligned(rows), end="\n\n")
    print(aligned([["measure", ""], *([name, x.title] for name, x in MEASURES.items())]))
