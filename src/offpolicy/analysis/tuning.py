"""Examines how a winner was tuned: its good range of α, its grid's edges and selection bias."""

import numpy as np
import pandas as pd

from offpolicy.analysis.inference import ROUNDING, resampled_means
from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.arrays import Floats
from offpolicy.store.best import Winner
from offpolicy.store.floors import above_floor
from offpolicy.store.view import View

# Only this many instances of a label and λ, by median, compete when runs are resampled.
_RIVALS = 300
# A grid whose last step gained less than this share has levelled off.
_NOTICEABLE = 0.01
# Parameters whose range ends, so that there is nothing to try past the edge.
_NATURAL_BOUNDS = {"beta": (0, 1), "eta": (0,), "reg": (0,), "n": (0, 1)}


def good_alphas(curve: pd.DataFrame, criterion: str = "auc", floor: float = 0) -> Floats:
    """Returns the unbroken range of step sizes whose error is within the margin of the best."""
    alpha, error = curve["alpha"].to_numpy(), above_floor(curve[f"{criterion}_mean"], floor)
    best = error.argmin()
    if not np.isfinite(error[best]) or np.isnan(alpha[best]):
        return np.zeros(0)
    bad = np.flatnonzero(error > error[best] * (1 + MARGIN))
    return alpha[bad[bad < best].max(initial=-1) + 1 : bad[bad > best].min(initial=len(error))]


def edges(view: View, winner: Winner, gain: float = 1e-9) -> list[str]:
    """Returns the parameters that the winner has at an end of their grid, where that mattered.

    It mattered if the last step along the grid changed the error by more than the share `gain`.
    """
    names = []
    for name in winner.tuned:
        value = winner.parameters[name]
        if isinstance(value, str | bool) or value in _NATURAL_BOUNDS.get(name, ()):
            continue
        # Instances are stored in rising order of each parameter.
        line = view.scores_of(winner.label, winner.without(name))
        errors = above_floor(line[f"{winner.criterion}_mean"], view.floor)
        end = {line.index[0]: errors[:2], line.index[-1]: errors[-2:]}.get(winner.id)
        if end is not None and not np.isclose(end[0], end[-1], rtol=gain, atol=0):
            names.append(name)
    return names


def worth_widening(view: View, winner: Winner) -> list[str]:
    """Returns the parameters whose grid could do better if it went on past the winner's value."""
    if not winner.learned:
        return []
    if not winner.barely_learns:
        return edges(view, winner, _NOTICEABLE)
    # No step of its grid gains much. A larger step size may, but a smaller one learns less still.
    is_largest = "alpha" in edges(view, winner) and view.sensitivity(winner).index[-1] == winner.id
    return ["alpha"] if is_largest else []


def rival_scores(view: View, winners: list[Winner]) -> dict[int, Floats]:
    """Returns, by winner, the instance × run scores of the strongest that it was chosen from.

    The winners are all of one criterion.
    """
    beaten_by = pd.concat(pd.Series(winner.id, view.rivals(winner).index) for winner in winners)
    kept: dict[int, Floats] = {}
    for ids, scores in view.batches("runs", winners[0].criterion, ids=beaten_by.index.to_numpy()):
        victors = beaten_by.loc[ids].to_numpy()
        for winner in np.unique(victors).tolist():
            rivals = np.vstack([kept.get(winner, scores[:0]), scores[victors == winner]])
            if len(rivals) > _RIVALS:
                rivals = rivals[np.argsort(np.median(rivals, axis=1))[:_RIVALS]]
            kept[winner] = rivals
    return kept


def choose_again(winner: Floats, rivals: Floats, not_learning: float) -> tuple[float, float]:
    """Resamples the runs. Returns how often the winner wins again, and the selection bias.

    The bias is Efron's optimism: how much better a resample's choice looks in that resample than
    over all runs. The winner's own change, which is luck that all instances share, is taken off.
    """
    if len(winner) < 2:
        return np.nan, np.nan if len(rivals) > 1 else 0.0
    # A rival that is ahead on no run is ahead in no resample.
    scores = np.vstack([winner, rivals[(rivals < winner).any(axis=1)]])
    if len(scores) == 1:
        return 1.0, 0.0 if np.isfinite(winner).all() else np.nan
    means = resampled_means(scores)
    wins_again = means[0] <= means.min(axis=0) * (1 + ROUNDING)
    if not np.isfinite(winner).all():
        return float(wins_again.mean()), np.nan
    chosen = np.zeros(len(wins_again), int)
    chosen[~wins_again] = means[:, ~wins_again].argmin(axis=0)
    lead = means[0] - means[chosen, np.arange(len(chosen))]
    # A rival wins whenever its one blow-up is left out, and that run's size would swamp the rest.
    capped = np.minimum(scores, max(not_learning, winner.max())).mean(axis=1)
    bias = np.mean(lead + capped[chosen] - capped[0])
    return float(wins_again.mean()), max(float(bias), 0.0)
