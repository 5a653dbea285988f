"""How often the intervals across tasks hold the truth. It prints the table in docs/many-tasks.md.

A large rerun stands for the truth. Tasks and runs are drawn from it, the same runs on every task.
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

import offpolicy
from offpolicy.analysis import pooling, single_runs
from offpolicy.analysis.across import named_views, reruns_of
from offpolicy.common.formatting import aligned
from offpolicy.store.across import task_folders

DRAWS, TRUTH = 100, 500
SUITE = yaml.safe_load((Path(__file__).parents[2] / "config/suite.yaml").read_text())
MDP = {"name": "random_mdp", "features": {"random_binary": 6}, "seed": list(range(60))}
MDPS = SUITE | {"tasks": [MDP], "steps": 1000, "algorithms": ["td", "etd", "tdrc", "vtrace"]}
SIZES = {"suite": [(10, 10), (10, 50)], "random_mdps": [(5, 10), (5, 50), (20, 10), (60, 10)]}
generator = np.random.default_rng(0)


def estimates(tasks):
    """Each label's aggregate, and each pair's ratio and probability of improvement."""
    scores = {label: [task.scores[label] for task in tasks] for label in tasks[0].scores}
    ratios = {label: pooling.Ratio.of(tasks, own) for label, own in scores.items()}
    pairs = list(itertools.combinations(scores, 2))
    return (
        np.array([pooling.aggregate(tasks, own) for own in scores.values()]),
        np.array([ratios[a].over(ratios[b]).interval() for a, b in pairs]),
        np.array([single_runs.improvement(tasks, *pair) for pair in pairs]),
    )


def covered(found, truth, low):
    """`low` is the column where the interval starts."""
    return np.mean(
        (found[:, low] <= truth[:, 0] + 1e-9) & (truth[:, 0] - 1e-9 <= found[:, low + 1])
    )


def one_draw(population, by_task, count, runs):
    def truth(chosen):
        overall, ratio, chance = (np.array([by_task[t][k] for t in chosen]) for k in range(3))
        return np.exp(np.log(overall).mean(0)), np.exp(np.log(ratio).mean(0)), chance.mean(0)

    def drawn(chosen):
        kept = generator.integers(TRUTH, size=runs)
        tasks = [population[t] for t in chosen]
        scores = [{label: own[kept] for label, own in task.scores.items()} for task in tasks]
        pairs = zip(tasks, scores, strict=True)
        return estimates([replace(task, scores=own, most_runs=runs) for task, own in pairs])

    everyone = range(len(population))
    sample = generator.integers(len(population), size=count)
    fixed = everyone if count == len(population) else sample
    over_runs = [covered(*pair, 1) for pair in zip(drawn(fixed), truth(fixed), strict=True)]
    over_both = [
        covered(*pair, 3) for pair in zip(drawn(sample)[:2], truth(everyone), strict=False)
    ]
    return [*over_runs, *over_both]


rows = [["study", "tasks", "runs", "overall", "ratio", "probability", "overall*", "ratio*"]]
for name, study in (("suite", SUITE), ("random_mdps", MDPS)):
    top = Path(sys.argv[1] if sys.argv[1:] else "results/coverage", name)
    offpolicy.run(study | {"rerun_runs": TRUTH}, top)
    population = list(reruns_of(named_views(task_folders(top))).values())
    by_task = [[part[:, :1] for part in estimates([task])] for task in population]
    for count, runs in SIZES[name]:
        shares = np.mean([one_draw(population, by_task, count, runs) for _ in range(DRAWS)], axis=0)
        rows.append([name, str(count), str(runs), *(f"{share:.0%}" for share in shares)])
print(aligned(rows), "\n* Over runs and tasks. The others are over runs.")
