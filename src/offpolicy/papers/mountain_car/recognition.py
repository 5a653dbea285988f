"""Recognises our reading of the paper's two experiments."""

from offpolicy.experiment.experiment import Experiment

ON_POLICY, OFF_POLICY = "on-policy", "off-policy"
_EPSILONS = {ON_POLICY: 0, OFF_POLICY: 0.1}


def papers_case(experiment: Experiment) -> str | None:
    """Returns which of the paper's two experiments this is, if either.

    The seed, the length, the step sizes and any other labels make no difference.
    """

    def has(name: str) -> bool:
        label = experiment.labels.get(name)
        return bool(label and label.algorithm == name and 0 in label.parameters["lambda_"])

    if not (experiment.measures.select_by == "ve" and has("td") and has("etd")):
        return None
    task = {"name": "mountain_car", "tilings": 5, "tiles": 4, "gamma": 1}
    tasks = {case: task | {"epsilon": epsilon} for case, epsilon in _EPSILONS.items()}
    recorded = experiment.record.keys["task"]
    if isinstance(recorded, dict):
        recorded = {"gamma": 1} | recorded  # The record has it only if it was given.
    return next((case for case in tasks if tasks[case] == recorded), None)
