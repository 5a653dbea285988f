"""Works out the tables under statistics/ for one study."""

from pathlib import Path

import numpy as np

from offpolicy.analysis import inference, tuning
from offpolicy.analysis.differences import differences
from offpolicy.analysis.samples import samples
from offpolicy.analysis.study_ranking import Ranking
from offpolicy.common.arrays import Floats
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.store.best import Winner
from offpolicy.store.reuse import Reuse
from offpolicy.store.statistics import (
    Difference,
    SampleCurve,
    Stability,
    Tier,
    WinnerStatistics,
    read_rows,
    write_rows,
)
from offpolicy.store.view import View


def write_statistics(view: View, draft: Path, reuse: Reuse) -> None:
    """Writes each of the tables in `draft`."""
    comparisons = [Comparisons(view, criterion) for criterion in CRITERIA]
    write_rows(draft, WinnerStatistics, winners(view, reuse))
    write_rows(
        draft, Difference, [row for comparison in comparisons for row in comparison.differences]
    )
    write_rows(draft, Tier, [row for comparison in comparisons for row in comparison.tiers])
    write_rows(draft, Stability, [stability(view, label) for label in view.labels])
    write_rows(draft, SampleCurve, samples(view))


def winners(view: View, reuse: Reuse) -> list[WinnerStatistics]:
    """Returns the statistics of each row of `best`, in that table's order."""
    levels = view.initial_error, view.floor
    unchanged = {label for label in view.labels if reuse.has_for(view.folder, label, levels)}
    rows = read_rows(reuse.old, WinnerStatistics) if unchanged else []
    if changed := [winner for winner in view.all_winners if winner.label not in unchanged]:
        rows += _worked_out(view, changed)
    latest = {(row.instance, row.criterion): row for row in rows}
    return [latest[winner.id, winner.criterion] for winner in view.all_winners]


def _worked_out(view: View, winners: list[Winner]) -> list[WinnerStatistics]:
    ids = [winner.id for winner in winners]
    sweep, rerun = view.scores_by_criterion(ids), view.scores_by_criterion(ids, rerun=True)
    rivals = {
        criterion: tuning.rival_scores(view, [w for w in winners if w.criterion == criterion])
        for criterion in CRITERIA
    }
    return [
        _winner(view, winner, sweep[row], rerun[row], rivals[winner.criterion][winner.id])
        for row, winner in enumerate(winners)
    ]


def _winner(
    view: View, winner: Winner, sweep: Floats, rerun: Floats, rivals: Floats
) -> WinnerStatistics:
    """Returns one winner's statistics. `sweep` and `rerun` are its scores as criterion × run."""
    criterion = winner.criterion
    row = CRITERIA.index(criterion)
    both = np.hstack([rerun, sweep]) if view.has_rerun else sweep
    heavy_tailed = inference.is_heavy_tailed(both, row, view.rerun_runs, view.initial_error)
    sweep, rerun = sweep[row], rerun[row]
    low, high = inference.mean_interval(rerun)
    tolerance_low, tolerance_high, tolerance_share = inference.tolerance_interval(rerun)
    reselected, selection_bias = tuning.choose_again(sweep, rivals, view.initial_error)
    good = tuning.good_alphas(view.sensitivity(winner), criterion, view.floor)
    smallest, largest = good[[0, -1]] if len(good) else (np.nan, np.nan)
    bias_stderr = np.hypot(winner.rerun.stderr[criterion], winner.sweep.stderr[criterion])
    return WinnerStatistics(
        instance=winner.id,
        label=winner.label,
        lambda_=float(winner.parameters.get("lambda_", np.nan)),
        zeta=float(winner.parameters.get("zeta", np.nan)),
        criterion=criterion,
        mean=winner.rerun.mean[criterion],
        low=low,
        high=high,
        bias=winner.rerun.mean[criterion] - winner.sweep_error if view.has_rerun else np.nan,
        bias_stderr=bias_stderr if view.has_rerun else np.nan,
        reselected=reselected,
        good_alpha_low=smallest,
        good_alpha_high=largest,
        good_alpha_octaves=np.log2(largest / smallest) if smallest > 0 else np.nan,
        diverged_share=winner.rerun.diverged_runs / view.rerun_runs,
        on_edge=", ".join(tuning.edges(view, winner)),
        selection_bias=selection_bias,
        heavy_tailed=heavy_tailed,
        median=float(np.median(rerun)),
        interquartile_mean=inference.interquartile_mean(rerun),
        tolerance_low=tolerance_low,
        tolerance_high=tolerance_high,
        tolerance_share=tolerance_share,
    )


class Comparisons:
    """Works out differences and tiers at the best λ, at the worst, and at each value of λ."""

    def __init__(self, view: View, criterion: str) -> None:
        self.differences: list[Difference] = []
        self.tiers: list[Tier] = []
        tuned = Ranking(view, view.best_winners(criterion))
        self._add("best", tuned)
        overall = tuned.tiers
        if worst := view.worst_winners(criterion):
            at_worst = Ranking(view, worst)
            self._add("worst", at_worst)
            if view.worst_cases_comparable:
                overall = _split_tiers(tuned, at_worst)
        self._add_tiers("overall", tuned, overall)
        for lambda_ in view.lambdas:
            self._add("lambda", Ranking(view, view.winners_at(lambda_, criterion)), lambda_)

    def _add(self, at: str, ranking: Ranking, lambda_: float = np.nan) -> None:
        """Adds the differences and the tiers of one ranking."""
        criterion = ranking.winners[0].criterion
        if len(ranking.winners) > 1:
            for pair in differences(ranking.comparison).to_dict("records"):
                pair |= {side: ranking.labels[pair[side]] for side in ("better", "worse")}
                self.differences.append(Difference(criterion, at, lambda_, **pair))
        self._add_tiers(at, ranking, ranking.tiers, lambda_)

    def _add_tiers(
        self, at: str, ranking: Ranking, tiers: dict[str, int], lambda_: float = np.nan
    ) -> None:
        for label, winner in ranking.by_label.items():
            row = Tier(winner.criterion, at, lambda_, label, tiers[label], winner.error)
            self.tiers.append(row)


def _split_tiers(tuned: Ranking, at_worst: Ranking) -> dict[str, int]:
    """Returns the tiers when tuned, each split by the tiers at the worst λ.

    That mixes two questions, so no reader is shown it. It is stored because releases promised it.
    """
    both = {label: (tier, at_worst.tiers[label]) for label, tier in tuned.tiers.items()}
    distinct = sorted(set(both.values()))
    return {label: 1 + distinct.index(pair) for label, pair in both.items()}


def stability(view: View, label: str) -> Stability:
    """Returns how much of a label's sweep was unstable or diverged."""
    scores = view.scores_of(label)
    diverged_share = scores["diverged_runs"].mean() / view.runs
    return Stability(label, len(scores), scores["unstable"].mean(), diverged_share)
