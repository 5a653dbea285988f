"""Compares result folders: each label's rerun error, relative to the lowest in its folder."""

from pathlib import Path

import numpy as np
import pandas as pd

from offpolicy.algorithms.catalogue import display_order
from offpolicy.store.view import View


def compare_folders(folders: list[Path]) -> pd.DataFrame:
    views = [View(folder) for folder in dict.fromkeys(folders)]
    names = [view.record["name"] for view in views]
    rows = [
        {
            "study": name if names.count(name) == 1 else str(view.folder),
            "task": view.record["provenance"]["task"],
            "measure": view.measure,
            "label": winner.label,
            "algorithm": winner.algorithm,
            "parameters": winner.setting,
            "error": winner.error,
            "stderr": winner.rerun.stderr["auc"],
            "unstable": not winner.learned,
        }
        for view, name in zip(views, names, strict=True)
        for winner in view.best_winners()
    ]
    table = pd.DataFrame(
        sorted(rows, key=lambda row: display_order(row["label"], row["algorithm"]))
    )
    lowest = table.groupby("study")["error"].transform("min")
    diverged = np.isinf(table["error"])
    table["relative"] = (table["error"] / lowest).mask(diverged, np.inf)
    table["relative_stderr"] = (table["stderr"] / lowest).mask(diverged, np.inf)
    table["unstable"] = table.pop("unstable")
    return table
