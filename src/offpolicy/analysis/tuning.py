"""How easy a winner was to find: its good range of α, its grid's edges, and its rivals."""

from collections import defaultdict

import numpy as np

from offpolicy.analysis.inference import MARGIN
from offpolicy.common.arrays import Columns, Floats
from offpolicy.store.columns import CRITERIA, of_measure
from offpolicy.store.parquet import open_table, to_columns
from offpolicy.store.view import Row, View

# Only this many instances of a label and λ, by median, compete when runs are resampled.
_RIVALS = 300
# Parameters whose range ends, so that there is nothing to try past the edge.
_NATURAL_BOUNDS = {"beta": (0, 1), "eta": (0,), "reg": (0,)}


def good_alphas(curve: Columns, criterion: str = "auc") -> Floats:
    """The unbroken run of step sizes around the best, with an error within the margin of it."""
    error = curve[f"{criterion}_mean"]
    best = error.argmin()
    if not np.isfinite(error[best]):
        return np.zeros(0)
    bad = np.flatnonzero(error > error[best] * (1 + MARGIN))
    return curve["alpha"][
        bad[bad < best].max(initial=-1) + 1 : bad[bad > best].min(initial=len(error))
    ]


def edges(view: View, winner: Row) -> list[str]:
    """The parameters that the winner has at an end of their grid, where that made a difference."""
    parameters, column = view.parameters(winner), f"{winner['criterion']}_mean"
    found = []
    for name in ("alpha", *view.others(winner)):
        line = view.summary(winner["label"], **{k: v for k, v in parameters.items() if k != name})
        errors = line[column][np.argsort(line[name])]
        end = {line[name].min(): errors[:2], line[name].max(): errors[-2:]}.get(parameters[name])
        bounded = parameters[name] in _NATURAL_BOUNDS.get(name, ())
        if end is not None and not bounded and not np.isclose(end[0], end[-1], rtol=1e-9, atol=0):
            found.append(name)
    return found


def rivals(view: View) -> dict[tuple[str, str, str], Floats]:
    """Instance × run scores of the strongest instances, by label, λ (as text) and criterion."""
    summary = view.table("summary")
    kept: dict[tuple[str, str, str], Floats] = defaultdict(lambda: np.zeros((0, view.runs)))
    start = 0
    with open_table(view.folder / "runs.parquet") as file:
        for group in range(file.num_row_groups):
            names = [of_measure(view.measure, criterion) for criterion in CRITERIA]
            batch = to_columns(file.read_row_group(group, names, use_threads=False))
            stop = start + len(batch[names[0]]) // view.runs
            values, member = np.unique(summary["bootstrap"][start:stop], return_inverse=True)
            for index, bootstrap in enumerate(values.tolist()):
                for criterion, name in zip(CRITERIA, names, strict=True):
                    key = summary["label"][start], repr(bootstrap), criterion
                    scores = np.vstack(
                        [kept[key], batch[name].reshape(-1, view.runs)[member == index]]
                    )
                    if len(scores) > _RIVALS:
                        scores = scores[np.argsort(np.median(scores, axis=1))[:_RIVALS]]
                    kept[key] = scores
            start = stop
    return kept
