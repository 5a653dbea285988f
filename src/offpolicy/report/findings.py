"""The ranking and the findings in plain sentences, worked out from the tables."""

import numpy as np

from offpolicy.algorithms.parameters import SYMBOLS
from offpolicy.analysis.inference import LEVEL, MARGIN
from offpolicy.common.formatting import format_error
from offpolicy.store.view import Row, View, matching, rows_of

_MOST_NAMED = 6


def listed(names: list[str]) -> str:
    """
    >>> listed(["a", "b", "c"]), listed(["a"])
    ('a, b and c', 'a')
    """
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def interval(found: Row) -> str:
    has_one = np.isfinite(found["low"])
    return f"{format_error(found['low'])} to {format_error(found['high'])}" if has_one else ""


def findings(view: View) -> list[str]:
    leaders = sorted(map(view.best_winner, view.labels), key=lambda row: row["rerun_auc_mean"])
    if not np.isfinite(leaders[0]["rerun_auc_mean"]):
        return [
            "Every winner diverged in the rerun, so none can be ranked. Try smaller step sizes."
        ]
    sentences = (
        _winner(view, leaders[0]),
        _margin(view, leaders),
        _tiers(view),
        _tuning(view, leaders),
        _stability(view, leaders),
        _bias(view),
        _claims(view),
    )
    return [sentence for sentence in sentences if sentence]


def _winner(view: View, best: Row) -> str:
    found = view.statistics(best)
    sure = f" (95% interval {interval(found)})" if interval(found) else ", from one run alone"
    again = f" Resampling the runs picks that setting again {found['reselected']:.0%} of the time."
    return (
        f"With every parameter tuned, {view.title(best['label'])} has the lowest mean "
        f"{view.measure_name}: {format_error(found['mean'])}{sure}, at {view.setting(best)}."
        f"{again if view.runs > 1 else ''}"
    )


def _margin(view: View, leaders: list[Row]) -> str:
    table = view.table("statistics/differences")
    pairs = rows_of(matching(table, criterion="auc", at="best", better=leaders[0]["label"]))
    if not pairs or view.runs < 2:
        return ""
    second = min(pairs, key=lambda pair: pair["difference"])
    if not np.isfinite(second["difference"]):
        return "Every other algorithm diverged in the rerun."
    verdict = "significant" if second["p_adjusted"] < LEVEL else "not significant"
    close = [view.title(pair["worse"]) for pair in pairs if not pair["clear"]]
    others = (
        f"Not clearly more than {MARGIN:.0%} worse: {listed(close)}."
        if close
        else f"All others are clearly more than {MARGIN:.0%} worse."
    )
    return (
        f"It leads {view.title(second['worse'])} by {second['difference']:.2g} ± "
        f"{second['stderr']:.2g} on the same runs, which is {verdict} after correcting for "
        f"multiple comparisons. {others}"
    )


def _tiers(view: View) -> str:
    ranking = view.ranking()
    if len(ranking) < 2 or len(view.bootstraps) < 2:
        return ""
    worst = sorted(
        (view.best_winner(label, worst=True) for label in view.labels),
        key=lambda row: row["rerun_auc_mean"],
    )
    top = [view.title(row["label"]) for row in ranking if row["tier"] == 1]
    count = ranking[-1]["tier"]
    return (
        f"{view.title(worst[0]['label'])} does best when λ is chosen badly, with "
        f"{format_error(worst[0]['rerun_auc_mean'])} at its worst λ. "
        + (
            f"With that counted there are {count} tiers, led by {listed(top)}."
            if count > 1
            else "These runs do not separate the algorithms into tiers."
        )
    )


def _tuning(view: View, leaders: list[Row]) -> str:
    octaves = {row["label"]: view.statistics(row)["good_alpha_octaves"] for row in leaders}
    octaves = {label: width for label, width in octaves.items() if np.isfinite(width)}
    if len(set(octaves.values())) < 2:
        return ""
    widest, narrowest = max(octaves.values()), min(octaves.values())

    def those(width: float) -> str:
        return listed([view.title(label) for label in octaves if octaves[label] == width])

    narrow = f"a factor of {2**narrowest:.3g}" if narrowest else "a single value"
    return (
        f"The step sizes within {MARGIN:.0%} of an algorithm's best span a factor of "
        f"{2**widest:.3g} for {those(widest)}, and {narrow} for {those(narrowest)}."
    )


def _stability(view: View, leaders: list[Row]) -> str:
    summary = view.table("summary")
    blown = [view.title(row["label"]) for row in leaders if row["rerun_unstable"]]
    return (
        f"{summary['diverged_runs'].mean() / view.runs:.0%} of the sweep's runs diverged, and "
        f"{summary['unstable'].mean():.0%} of its instances did worse than not learning."
        + (f" So did even the best instance of {listed(blown)}, in the rerun." if blown else "")
    )


def _bias(view: View) -> str:
    table = matching(view.table("statistics/winners"), criterion="auc")
    finite = np.isfinite(table["bias"]) & np.isfinite(table["bias_stderr"])
    if not finite.any():
        return ""
    bias, noise = np.median(table["bias"][finite]), np.median(table["bias_stderr"][finite])
    verdict = "That is within the noise." if abs(bias) <= 2 * noise else "That is beyond the noise."
    return (
        f"From sweep to rerun the median winner's error moved by {bias:+.2g}, where run-to-run "
        f"noise alone has a standard error of {noise:.2g}. {verdict}"
    )


def _claims(view: View) -> str:
    if not view.has("statistics/claims"):
        return ""
    holds = view.table("statistics/claims")["holds"]
    return f"Of {len(holds)} claims of the paper, {holds.sum()} hold here. They are listed below."


def warnings(view: View) -> list[str]:
    table = matching(view.table("statistics/winners"), criterion="auc")
    at_edge = [row for row in rows_of(table) if row["on_edge"]]
    found = []
    for name in dict.fromkeys(n for row in at_edge for n in row["on_edge"].split(", ")):
        rows = [row for row in at_edge if name in row["on_edge"].split(", ")]
        labels = listed([view.title(label) for label in dict.fromkeys(r["label"] for r in rows)])
        found.append(
            f"{SYMBOLS.get(name, name)} is on the edge of its grid for {len(rows)} of "
            f"{len(table['label'])} winners ({labels}). A wider grid may do better."
        )
    if view.table("best")["rerun_features"][0] == "reused":
        found.append("The rerun reuses the sweep's features, as the file has no others.")
    return found
