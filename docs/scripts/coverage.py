"""Measures the intervals' coverage and the selection bias against many runs, for docs/results.md.

Run it from the top. It keeps three studies in results/, or in the folder that it is given.
"""

import sys
from pathlib import Path

import numpy as np
import yaml

import offpolicy
from offpolicy.analysis import inference, tuning
from offpolicy.common.formatting import aligned
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.store.view import View

TRIALS = 200
STUDIES = {
    "reproduction": "config/reproduction.yaml",
    "baird_coverage": yaml.safe_load(Path("config/baird.yaml").read_bytes()) | {"rerun_runs": 2000},
    "high_variance_rooms_coverage": {
        "task": "high_variance_rooms",
        "runs": 50,
        "rerun_runs": 1500,
        "steps": 50_000,
        "grid": {"alpha": "2^-18 .. 2^0", "lambda": [0, 0.1, 0.5, 0.9, 1]},
        "algorithms": dict.fromkeys(["etd", "td", "tdrc", "vtrace"]),
    },
}


def coverage(view, runs, generator):
    """Returns, as winner × trial, whether an interval was flagged and whether it held the truth."""
    ids = [winner.id for winner in view.all_winners]
    sweeps, reruns = view.scores_by_criterion(ids), view.scores_by_criterion(ids, rerun=True)
    flagged, covered = np.zeros((2, len(ids), TRIALS), bool)
    for row, winner in enumerate(view.all_winners):
        criterion = CRITERIA.index(winner.criterion)
        for trial in range(TRIALS):
            sample = reruns[row][:, generator.integers(view.rerun_runs, size=runs)]
            # Runs that chose the winner, since those tend to lack its tail.
            sweep = sweeps[row][:, generator.permutation(view.runs)[:runs]]
            low, high = inference.mean_interval(sample[criterion])
            both, start = np.hstack([sample, sweep]), view.initial_error
            flagged[row, trial] = inference.is_heavy_tailed(both, criterion, runs, start)
            covered[row, trial] = low <= winner.error <= high
    return flagged, covered


def selection_bias(view, runs, generator):
    """Returns, as winner × trial, the true gain from choosing on a few runs, and its estimate."""
    true, estimated = np.zeros((2, len(view.winners()), TRIALS // 4))
    for row, winner in enumerate(view.winners()):
        scores = view.run_scores(view.rivals(winner)["auc_mean"].nsmallest(40).index.to_numpy())
        for trial in range(true.shape[1]):
            seen, unseen = np.split(generator.permutation(scores, axis=1), [runs], axis=1)
            chosen = seen.mean(axis=1).argmin()
            # The first row is fixed beforehand, so its change is luck alone, with a mean of zero.
            change = np.minimum(unseen, view.initial_error).mean(axis=1) - seen.mean(axis=1)
            luck = unseen[0].mean() - seen[0].mean()
            true[row, trial] = change[chosen] - luck
            estimated[row, trial] = tuning.choose_again(seen[chosen], seen, view.initial_error)[1]
    return true, estimated


def main(top):
    """Runs the studies in `top` if they are not there, and prints both measurements."""
    generator = np.random.default_rng(0)
    rows = [["study", "runs", "all cover", "flagged", "unflagged cover"]]
    for name, experiment in STUDIES.items():
        if not (top / name / "best.parquet").exists():
            offpolicy.run(experiment, top / name)
        for runs in (3, 10, 20, 50):
            flagged, covered = coverage(View(top / name), runs, generator)
            trusted = "" if flagged.all() else f"{covered[~flagged].mean():.1%}"
            rows.append(
                [name, str(runs), f"{covered.mean():.1%}", f"{flagged.mean():.1%}", trusted]
            )
    print(aligned(rows))
    for runs in (10, 50):
        true, estimated = selection_bias(View(top / "reproduction"), runs, generator)
        print(f"Selection bias, {runs} runs: {true.mean():.5f}, estimated {estimated.mean():.5f}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "results"))
