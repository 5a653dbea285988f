"""Lists the built-in tasks, algorithms and measures, for `offpolicy list`."""

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.formatting import aligned
from offpolicy.experiment.grids import yaml_key
from offpolicy.measures.catalogue import MEASURES
from offpolicy.tasks.builtin_keys import TASK_NAMES, task_parameters


def _default(value: float | None) -> str:
    if value is None:
        return ""
    return f" = {str(value).lower()}" if isinstance(value, bool) else f" = {value:g}"


def print_catalogue() -> None:
    def listed(parameters: dict[str, float | None] | dict[str, float]) -> str:
        return ", ".join(yaml_key(name) + _default(value) for name, value in parameters.items())

    tasks = [[name, listed(task_parameters(name))] for name in TASK_NAMES]
    algorithms = [[name, x.title, listed(x.algorithm.parameters)] for name, x in CATALOGUE.items()]
    print(aligned([["task", "parameters"], *tasks]), end="\n\n")
    print(aligned([["algorithm", "", "parameters"], *algorithms]), end="\n\n")
    print(aligned([["measure", ""], *([name, x.title] for name, x in MEASURES.items())]))
