"""A dry run of more and more tasks, which should cost linearly: python -m benchmarks.many_tasks"""

import json
import tempfile
from pathlib import Path

from benchmarks.processes import fresh_run
from offpolicy.common.formatting import aligned


def main():
    rows = [["tasks", "wall, s", "ms a task", "largest process, MB", "printed, kB"]]
    for count in (100, 200, 400, 1000):
        keys = {
            "tasks": [{"name": "random_mdp", "seed": list(range(count))}],
            "runs": 2,
            "steps": 50,
            "grid": {"alpha": [0.01, 0.1], "lambda": [0, 0.9]},
            "algorithms": ["td", "etd"],
        }
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "study.yaml").write_text(json.dumps(keys))
            usage = fresh_run(Path(scratch, "study.yaml"), "--dry-run")
        figures = usage.wall, 1000 * usage.wall / count, usage.megabytes, len(usage.output) / 1000
        rows.append([f"{count:,}", *(f"{figure:.1f}" for figure in figures)])
    print(aligned(rows))


if __name__ == "__main__":
    main()
