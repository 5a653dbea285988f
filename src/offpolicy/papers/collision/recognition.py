"""Recognises the paper's study."""

from offpolicy.experiment.experiment import Experiment
from offpolicy.experiment.schedule import Schedule

EMPHATIC = ("etd", "etd_beta")
GRADIENT = ("gtd", "gtd2", "htd", "proximal_gtd2", "tdrc")
MIDDLE = ("td", *GRADIENT)
BOTTOM = ("tree_backup", "vtrace", "abtd")
ELEVEN = (*EMPHATIC, *MIDDLE, *BOTTOM)

_LAMBDAS = {0, 0.1, 0.2, 0.3, 0.5, 0.75, 0.875, 0.9, 0.9375, 0.96875, 0.984375, 1}
# The values that the paper draws learning curves for. The claims need no others.
_MAIN_LAMBDAS = {0, 0.5, 0.9, 1}
_Grid = dict[str, tuple[float, ...]]
_GRID: _Grid = {
    "alpha": tuple(2.0**k for k in range(-18, 1)),
    "eta": tuple(2.0**k for k in range(-6, 9)),
    "beta": (0, 0.2, 0.4, 0.6, 0.8, 1),
}
_GRIDS_BY_LABEL: dict[str, _Grid] = {
    "tdrc": {"eta": (1,), "reg": (1,)},
    "tdrc_tuned": {"eta": _GRID["eta"][::2], "reg": (0.01, 0.1, 1)},
}


def is_papers_study(experiment: Experiment) -> bool:
    """Says whether this is the paper's study, whatever its seed, data, runs and other labels."""

    def has(name: str) -> bool:
        label, papers = experiment.labels.get(name), _GRID | _GRIDS_BY_LABEL.get(name, {})
        if label is None or label.algorithm != name.removesuffix("_tuned") or len(label.grids) > 1:
            return False
        return all(
            _MAIN_LAMBDAS <= set(values) <= _LAMBDAS
            if key == label.lambda_name
            else values == papers.get(key)
            for key, values in label.grids[0].items()
        )

    setting = experiment.record.keys["task"], experiment.schedule, experiment.measures.select_by
    return setting == ("collision", Schedule(20_000), "ve") and all(
        map(has, (*ELEVEN, "tdrc_tuned"))
    )
