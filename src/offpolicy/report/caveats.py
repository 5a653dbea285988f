"""Words the warnings that a reader needs before quoting a study's numbers."""

from collections import defaultdict

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.tuning import worth_widening
from offpolicy.common.formatting import listed
from offpolicy.report.wording import WIDER_GRID, on_edge
from offpolicy.store.view import View

UNEVEN_BUDGET = 2  # One label tried at least this many times the settings of another.
MORE_RUNS = (
    "no interval can be trusted and little can be told apart. "
    f"Set `rerun_runs` to {FEW_RUNS} at the least, and better 50."
)
_NO_RERUN = (
    "No rerun: the stream has no runs beyond the sweep's, so each winner is scored on the runs "
    "that chose it. Its score is optimistic, and so is its interval. Set `runs` to half of the "
    "log's runs. If it is one long run, `runs: 10` cuts it into 20."
)


def caveats(view: View) -> list[str]:
    """Returns the warnings that apply. Each helper returns no text where its warning does not."""
    reused = "The rerun reuses the sweep's features, as the file has no others."
    sentences = (
        "" if view.has_rerun else _NO_RERUN,
        _intervals(view),
        _grids(view),
        _budgets(view),
        *_edges(view),
        reused if view.rerun_features == "reused" else "",
    )
    return [sentence for sentence in sentences if sentence]


def _intervals(view: View) -> str:
    """Warns of too few runs or of heavy tails, which make intervals unreliable."""
    if view.rerun_runs < FEW_RUNS and not view.has_rerun:
        return f"Too few runs: with {view.runs}, no interval can be trusted."
    if view.rerun_runs < FEW_RUNS:
        return f"Too few runs: with {view.rerun_runs} in the rerun, {MORE_RUNS}"
    heavy = [w.label for w in view.best_winners() if w.learned and view.statistics(w).heavy_tailed]
    if not heavy:
        return ""
    return (
        f"Heavy tails: the runs of {view.titles(heavy)} are too uneven for the mean's interval "
        "to be trusted. Rare bad runs can make the true mean higher. Quote the median beside it."
    )


def _grids(view: View) -> str:
    """Warns if the labels tried different values of λ."""
    grids = {tuple(label.lambdas) for label in view.outline.labels.values()}
    if len(grids) < 2:
        return ""
    shared = listed(f"{value:g}" for value in view.shared_lambdas or [0])
    return "The labels' grids of λ differ, " + (
        f"so worst cases are compared only over the values that all share: {shared}."
        if view.worst_cases_comparable
        else "and they do not all share two values, so nothing is ranked by sensitivity to λ."
    )


def _budgets(view: View) -> str:
    """Warns if some labels tried many more settings than others."""
    tried = {name: label.instances for name, label in view.outline.labels.items()}
    most, fewest = max(tried.values()), min(tried.values())
    if most < UNEVEN_BUDGET * fewest:
        return ""

    def titles_with(count: int) -> str:
        return view.titles(label for label in tried if tried[label] == count)

    return (
        f"Tuning budgets differ: {most:,} settings for {titles_with(most)}, and {fewest:,} for "
        f"{titles_with(fewest)}. The figure `tuning_budget` compares them at equal effort."
    )


def _edges(view: View) -> list[str]:
    """Warns of each parameter whose grid ends where some winners were still gaining."""
    winners = [winner for winner in view.winners() if winner.learned]
    at_edge: dict[str, list[str]] = defaultdict(list)
    for winner in winners:
        for name in worth_widening(view, winner):
            at_edge[name].append(winner.label)
    return [
        on_edge(name, f"{len(group)} of {len(winners)} winners ({view.titles(group)})")
        + f" {WIDER_GRID}"
        for name, group in at_edge.items()
    ]
