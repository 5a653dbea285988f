"""Each rule for action values or average reward beside its twin: python -m benchmarks.twins"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import time

import numpy as np

from benchmarks import chosen
from benchmarks.engine import LAMBDAS, pin_to_one_core
from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.common.formatting import aligned
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

TWINS = {
    **dict.fromkeys(["expected_sarsa", "q_pi"], "td"),
    "q_tree_backup": "tree_backup",
    "retrace": "vtrace",
    "gq": "gtd",
    **dict.fromkeys(["gtb", "gretrace"], "gtd2"),
    "lstdq": "lstd",
    **dict.fromkeys(["differential_td", "average_cost_td"], "td"),
}
# Small enough that nothing diverges, which would save time.
GRID = {"alpha": 2.0 ** np.linspace(-20, -12, 32), "lambda": LAMBDAS[:6], "eta": 1}
REPEATS = 15


def random_mdp(states, features):
    return {"name": "random_mdp", "states": states, "features": features}


# For state values and for action values, with as many features. Then the steps.
TASKS = {
    "Collision, 12": (
        {"name": "collision", "features": {"random_binary": 12, "active": 3}},
        {"name": "collision"},
        10_000,
    ),
    "dense, 8": (
        random_mdp(20, {"random_normal": 8}),
        random_mdp(20, {"random_normal": 4}),
        10_000,
    ),
    "tabular, 100": (random_mdp(100, "tabular"), random_mdp(50, "tabular"), 1000),
}


def sweep(algorithm, task, steps):
    """Returns a function that runs the grid once, and the instance-steps that this makes."""
    parameters = CATALOGUE[algorithm].algorithm.parameters
    grid = {name: values for name, values in GRID.items() if name != "eta" or name in parameters}
    if "C" in CATALOGUE[algorithm].algorithm.ranks:
        steps //= 10
    experiment = read_experiment({"task": task, "steps": steps, "algorithms": {algorithm: grid}})
    label, trajectories = experiment.labels[algorithm], source_of(experiment).trajectories(0)
    learners = DenseLearners(label.program, label.parameters)
    assert np.isfinite(learners.error_sums(trajectories)).all()
    return lambda: learners.error_sums(trajectories), len(label) * steps


def nanoseconds(*sweeps):
    """The least CPU time of each. They take turns, so that a slow spell hits them alike."""
    timings = np.empty((REPEATS, len(sweeps)))
    for repeat, k in np.ndindex(timings.shape):
        work, count = sweeps[k]
        start = time.process_time()
        work()
        timings[repeat, k] = (time.process_time() - start) / count * 1e9
    return timings.min(axis=0)


def cell(algorithm, of_states, of_pairs, steps):
    if CATALOGUE[algorithm].problem.action_values:
        task = of_pairs | {"values": "action"}
    elif of_states["name"] == "collision":  # It ends, so it has no average reward.
        return ""
    else:
        task = of_states | {"average_reward": True}
    ours, twin = nanoseconds(
        sweep(algorithm, task, steps), sweep(TWINS[algorithm], of_states, steps)
    )
    return f"{ours:,.1f} ({ours / twin:.2f}×)"


def main():
    pin_to_one_core()
    print("CPU nanoseconds for one instance-step with its error, and the ratio to the twin's:\n")
    rows = [["rule", "twin", *TASKS]]
    for algorithm in chosen(TWINS):
        rows.append([algorithm, TWINS[algorithm], *(cell(algorithm, *t) for t in TASKS.values())])
    print(aligned(rows))


if __name__ == "__main__":
    main()
