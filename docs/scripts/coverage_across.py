"""Measures how often the intervals across tasks hold the truth, for docs/many-tasks.md.

A large rerun stands for the truth. Tasks and runs are drawn from it, the same runs on every task.
"""

import itertools
import sys
from pathlib import Path

import numpy as np
import yaml

import offpolicy
from offpolicy.analysis.inference import is_heavy_tailed
from offpolicy.analysis.suite import pooling, single_runs
from offpolicy.common.formatting import aligned
from offpolicy.store.across_tables import task_folders
from offpolicy.store.view import View

DRAWS, TRUTH = 100, 500
SUITE = yaml.safe_load((Path(__file__).parents[2] / "config/suite.yaml").read_text())
MDP = {"name": "random_mdp", "features": {"random_binary": 6}, "seed": list(range(60))}
MDPS = SUITE | {"tasks": [MDP], "steps": 1000, "algorithms": ["td", "etd", "tdrc", "vtrace"]}
ON_POLICY = MDPS | {
    "tasks": [MDP | {"actions": 1, "seed": list(range(30))}],
    "algorithms": ["td", "etd", "tdrc"],
}
generator = np.random.default_rng(0)


class Task:
    """Holds the scores of one task's winners, from which a few runs can be drawn."""

    def __init__(self, folder):
        view = View(folder)
        winners = view.best_winners()
        ids = [winner.id for winner in winners]
        self.labels, self.not_learning = view.labels, view.initial_error
        self.favourite = view.best_winner().label
        self.sweep = view.scores_by_criterion(ids)
        self.rerun = view.scores_by_criterion(ids, rerun=True)
        self.truth = [part[:, 0] for part in estimates([self], np.arange(TRUTH))]

    def on(self, runs):
        """Returns the task's rerun as if it had only these runs."""
        scores = dict(zip(self.labels, self.rerun[:, 0, runs], strict=True))
        return pooling.Reruns(scores, self.not_learning, self.favourite, 0, len(runs))

    def flags(self, runs):
        """Returns whether each label would be flagged as heavy-tailed on these runs."""
        both = np.concatenate([self.sweep, self.rerun[..., runs]], axis=2)
        return [is_heavy_tailed(scores, 0, len(runs), self.not_learning) for scores in both]


def estimates(tasks, runs):
    """Returns each label's overall error, and each pair's probability of improvement."""
    drawn, labels = [task.on(runs) for task in tasks], tasks[0].labels
    overall = [pooling.aggregate(drawn, [rerun.scores[x] for rerun in drawn]) for x in labels]
    chances = [single_runs.improvement(drawn, *pair) for pair in itertools.combinations(labels, 2)]
    return np.array(overall), np.array(chances)


def truth(tasks):
    """Returns the same two estimates as `estimates`, from all runs of the large rerun."""
    overall, chances = zip(*(task.truth for task in tasks), strict=True)
    return np.exp(np.log(overall).mean(axis=0)), np.mean(chances, axis=0)


def holds(ends, value):
    return (ends[:, 0] <= value + 1e-9) & (value - 1e-9 <= ends[:, 1])


def shares(population, count, size):
    """Returns a row of the table, for draws of `count` tasks with `size` runs each."""
    over_runs, over_both, of_chances, flagged = [], [], [], []
    for _ in range(DRAWS):
        tasks, runs = generator.choice(population, count), generator.integers(TRUTH, size=size)
        (overall, chances), (true_overall, true_chances) = estimates(tasks, runs), truth(tasks)
        over_runs += list(holds(overall[:, 1:3], true_overall))
        over_both += list(holds(overall[:, 3:5], truth(population)[0]))
        of_chances += list(holds(chances[:, 1:3], true_chances))
        flagged += list(np.any([task.flags(runs) for task in tasks], axis=0))
    unflagged = np.array(over_runs)[~np.array(flagged)]
    columns = over_runs, over_both, flagged, unflagged, of_chances
    return [f"{np.mean(column):.0%}" if len(column) else "–" for column in columns]


header = ["over runs", "over runs and tasks", "flagged", "unflagged, over runs", "probability"]
rows = [["study", "tasks", "runs", *header]]
for name, study, sizes in (
    ("on_policy", ON_POLICY, [(5, 10), (5, 50), (20, 10), (20, 50)]),
    ("suite", SUITE, [(9, 10), (9, 50)]),
    ("random_mdps", MDPS, [(5, 50), (20, 50)]),
):
    top = Path(sys.argv[1] if sys.argv[1:] else "results/coverage", name)
    offpolicy.run(study | {"rerun_runs": TRUTH}, top)
    population = list(map(Task, task_folders(top)))
    rows += [[name, str(n), str(runs), *shares(population, n, runs)] for n, runs in sizes]
print(aligned(rows))
