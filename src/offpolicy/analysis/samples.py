"""Picks a few instances whose learning curves show the range of what can happen."""

import numpy as np
import pandas as pd

from offpolicy.store.statistics import SampleCurve
from offpolicy.store.view import View

_LEVEL_BINS = 25
_MOST_CURVES = 5000


def rebounds(view: View, labels: list[str]) -> pd.DataFrame:
    """Returns, by instance, the lowest point of its learning curve and the rise after that.

    It covers the instances that learn, at the lowest λ of each of the labels.
    """
    scores = pd.concat(view.rivals(view.winners(label)[0]) for label in labels)
    ids = scores.index[scores["final_mean"] < view.initial_error][:_MOST_CURVES]
    if ids.empty:
        return pd.DataFrame(columns=["dip", "rise", "noise", "levels_off"], dtype=float)
    curves = view.curves(ids.to_numpy())
    dip = np.arange(len(ids)), curves.mean.argmin(axis=1)
    late = curves.mean[:, -_LEVEL_BINS:]
    rise = late[:, -1] - curves.mean[dip]
    columns = {
        "dip": curves.mean[dip],
        "rise": rise,
        # The most that the rise's standard error can be, however the two ends are correlated.
        "noise": curves.stderr[dip] + curves.stderr[:, -1],
        # A bounce levels off, as a blow-up does not.
        "levels_off": np.ptp(late, axis=1) < rise / 4,
    }
    return pd.DataFrame(columns, ids)


def samples(view: View) -> list[SampleCurve]:
    """Picks the best instance, the worst winner, and a slow, an unstable and a bouncing one."""
    best = view.best_winner()
    worst = max(view.winners(), key=lambda winner: winner.sweep_error)
    chosen = {"best": best.id, "worst winner": worst.id}
    curve = view.sensitivity(best)
    smaller = curve["alpha"] < curve.at[best.id, "alpha"]
    halfway = (view.initial_error + best.sweep_error) / 2
    if len(slow := curve[smaller & ~curve["unstable"] & (curve["error"] > halfway)]):
        chosen["too slow"] = slow.index[-1]
    if len(wild := view.sensitivity(worst).query("unstable")):
        chosen["unstable"] = wild.index[0]
    rebound = rebounds(view, view.labels)
    sure_rise = (rebound["rise"] - 2 * rebound["noise"].fillna(0)) * rebound["levels_off"]
    if sure_rise.max() > 0.02 * view.initial_error:
        chosen["bounce"] = sure_rise.idxmax()
    roles: dict[int, str] = {}
    for role, instance in chosen.items():
        roles.setdefault(int(instance), role)
    return [SampleCurve(role, instance) for instance, role in roles.items()]
