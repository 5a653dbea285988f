"""Picks a few instances whose learning curves show the range of what can happen."""

import numpy as np

from offpolicy.common.arrays import Columns, Floats
from offpolicy.store.parquet import from_rows, take
from offpolicy.store.view import View, matching

_LEVEL_BINS = 25


def bounces(view: View) -> tuple[Columns, Floats]:
    """Proximal GTD2's well-behaved instances at its lowest λ, and how far each error rebounds."""
    summary = matching(view.table("summary"), algorithm="proximal_gtd2")
    lowest = summary["lambda_"] == summary["lambda_"].min(initial=1)
    summary = take(summary, lowest & (summary["final_mean"] < view.initial_error))
    if not len(summary["instance"]):
        return summary, np.zeros(0)
    curves = view.of_instances("curves", summary["instance"])
    mean, noise = curves["mean"], 2 * np.nan_to_num(curves["stderr"])
    late, dip = mean[:, -_LEVEL_BINS:], mean.min(axis=1)
    # A bounce levels off, as a blow-up does not, and it ends above its dip by more than noise.
    levels_off = np.ptp(late, axis=1) < (late[:, -1] - dip) / 4
    return summary, np.where(levels_off, (late - noise[:, -_LEVEL_BINS:]).min(axis=1) - dip, 0)


def samples(view: View) -> Columns:
    best = view.best_of_sweep()
    worst = max(view.winners(), key=lambda row: row["sweep_auc_mean"])
    chosen = {"best": best["instance"], "worst winner": worst["instance"]}
    curve = view.sensitivity(best)
    halfway = (view.initial_error + best["sweep_auc_mean"]) / 2
    if (
        slow := curve["instance"][(curve["alpha"] < best["alpha"]) & (curve["auc_mean"] > halfway)]
    ).size:
        chosen["too slow"] = slow[-1]
    curve = view.sensitivity(worst)
    if (wild := curve["instance"][curve["unstable"]]).size:
        chosen["unstable"] = wild[0]
    candidates, rebound = bounces(view)
    if rebound.max(initial=0) > 0.02 * view.initial_error:
        chosen["bounce"] = candidates["instance"][rebound.argmax()]
    roles = {int(instance): role for role, instance in reversed(chosen.items())}
    rows = [{"role": role, "instance": instance} for instance, role in reversed(roles.items())]
    return from_rows(rows, role=object, instance=int)
