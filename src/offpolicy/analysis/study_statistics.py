"""Works out the tables under statistics/ for one study."""

from pathlib import Path

import numpy as np

from offpolicy.analysis import inference, pairs, ranking, tuning
from offpolicy.analysis.samples import samples
from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.store.best import Winner
from offpolicy.store.columns import CRITERIA
from offpolicy.store.statistics import (
    Difference,
    SampleCurve,
    Stability,
    Tier,
    WinnerStatistics,
    write_rows,
)
from offpolicy.store.view import View


def write_statistics(view: View, draft: Path) -> None:
    """Writes each of the tables in `draft`."""
    comparisons = [Comparisons(view, criterion) for criterion in CRITERIA]
    write_rows(draft, WinnerStatistics, winners(view))
    write_rows(
        draft, Difference, [row for comparison in comparisons for row in comparison.differences]
    )
    write_rows(draft, Tier, [row for comparison in comparisons for row in comparison.tiers])
    write_rows(draft, Stability, [stability(view, label) for label in view.labels])
    write_rows(draft, SampleCurve, samples(view))


def winners(view: View) -> list[WinnerStatistics]:
    """Returns the statistics of each row of `best`, in that table's order."""
    ids = [winner.id for winner in view.all_winners]
    sweep, rerun = view.scores_by_criterion(ids), view.scores_by_criterion(ids, rerun=True)
    rivals = {criterion: tuning.rival_scores(view, criterion) for criterion in CRITERIA}
    return [
        _winner(view, winner, sweep[row], rerun[row], rivals[winner.criterion][winner.id])
        for row, winner in enumerate(view.all_winners)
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
    good = tuning.good_alphas(view.sensitivity(winner), criterion)
    smallest, largest = good[[0, -1]] if len(good) else (np.nan, np.nan)
    bias_stderr = np.hypot(winner.rerun.stderr[criterion], winner.sweep.stderr[criterion])
    return WinnerStatistics(
        instance=winner.id,
        label=winner.label,
        lambda_=float(winner.parameters.get("lambda_", np.nan)),
        zeta=float(winner.parameters.get("zeta", np.nan)),
        criterion=criterion,
        mean=winner.error,
        low=low,
        high=high,
        bias=winner.error - winner.sweep_error if view.has_rerun else np.nan,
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
        ids = [winner.id for winner in view.winners(criterion=criterion)]
        self._scores = dict(zip(ids, view.run_scores(ids, criterion, rerun=True), strict=True))
        best = view.best_winners(criterion)
        at_best = self._compare("best", best)
        overall = ranking.tiers(at_best)
        if worst := view.worst_winners(criterion):
            at_worst = self._compare("worst", worst)
            if view.worst_cases_comparable:
                # First by what an algorithm can reach, and then by what λ can cost it.
                overall = ranking.nested_tiers(at_best, at_worst)
        self._add_tiers("overall", best, overall)
        for lambda_ in view.lambdas:
            self._compare("lambda", view.winners_at(lambda_, criterion), lambda_)

    def _compare(self, at: str, winners: list[Winner], lambda_: float = np.nan) -> Bools:
        """Adds the differences and tiers of some winners, and returns which outrank which."""
        if len(winners) == 1:
            self._add_tiers(at, winners, np.ones(1, int), lambda_)
            return np.zeros((1, 1), bool)
        scores = np.array([self._scores[winner.id] for winner in winners])
        comparison = pairs.compare(scores, np.array([winner.learned for winner in winners]))
        for pair in comparison.pairs.to_dict("records"):
            pair |= {side: winners[pair[side]].label for side in ("better", "worse")}
            self.differences.append(Difference(winners[0].criterion, at, lambda_, **pair))
        self._add_tiers(at, winners, ranking.tiers(comparison.above), lambda_)
        return comparison.above

    def _add_tiers(
        self, at: str, winners: list[Winner], tiers: Ints, lambda_: float = np.nan
    ) -> None:
        for winner, tier in zip(winners, tiers.tolist(), strict=True):
            self.tiers.append(Tier(winner.criterion, at, lambda_, winner.label, tier, winner.error))


def stability(view: View, label: str) -> Stability:
    """Returns how much of a label's sweep was unstable or diverged."""
    scores = view.scores_of(label)
    diverged_share = scores["diverged_runs"].mean() / view.runs
    return Stability(label, len(scores), scores["unstable"].mean(), diverged_share)
