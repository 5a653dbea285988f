"""Compares result folders: each label's rerun error, relative to the lowest in its folder."""

from pathlib import Path

import numpy as np

from offpolicy.algorithms.catalogue import display_order
from offpolicy.common.arrays import Columns
from offpolicy.store.parquet import from_rows
from offpolicy.store.view import View


def compare_folders(folders: list[Path]) -> Columns:
    views = [View(folder) for folder in dict.fromkeys(folders)]
    names = [view.record["name"] for view in views]
    rows = []
    for view, name in zip(views, names, strict=True):
        leaders = [view.best_winner(label) for label in view.labels]
        lowest = np.float64(min(row["rerun_auc_mean"] for row in leaders))
        for row in leaders:
            error, stderr = row["rerun_auc_mean"], row["rerun_auc_stderr"]
            with np.errstate(all="ignore"):
                ratios = (error / lowest, stderr / lowest) if np.isfinite(error) else (error, error)
            rows.append(
                row
                | {"study": name if names.count(name) == 1 else str(view.folder)}
                | {"task": view.record["provenance"]["task"], "parameters": view.setting(row)}
                | {"error": error, "stderr": stderr}
                | {"relative": ratios[0], "relative_stderr": ratios[1]}
            )
    rows.sort(key=lambda row: display_order(row["label"], row["algorithm"]))
    text = dict.fromkeys(("study", "task", "measure", "label", "algorithm", "parameters"), object)
    numbers = dict.fromkeys(("error", "stderr", "relative", "relative_stderr"), float)
    return from_rows(rows, **text, **numbers)
