"""The numbers of the authors' program, through the whole pipeline."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.store.columns import STATISTICS

from support import LABELS, LOWEST, REFERENCE, ROOT, run, table, write

pytestmark = pytest.mark.usefixtures("no_statistics")

PUBLISHED = Path(os.environ.get("OFFPOLICY_PUBLISHED", ROOT.parent / "shared/reference/published"))
needs_published = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the authors' data is not here")


def inputs(folder):
    return {file.stem: str(file) for file in folder.iterdir() if "expected" not in file.stem}


@pytest.mark.parametrize(
    ("task", "folder"),
    [
        *((task, REFERENCE / task) for task in ("collision", "rooms", "high_variance_rooms")),
        pytest.param("collision", PUBLISHED, marks=needs_published),
    ],
)
def test_every_row_agrees(task, folder):
    expected = pd.read_csv(folder / "expected.csv")
    algorithms = {
        name: [row.dropna().to_dict() for _, row in rows[list(PARAMETERS)].iterrows()]
        for name, rows in expected.groupby("algorithm")
    }
    write("study.yaml", {"task": task, "algorithms": algorithms, **inputs(folder)})
    summary = table(run("study.yaml"), "summary")
    both = expected.merge(summary, on=["algorithm", *PARAMETERS], validate="one_to_one")
    assert len(both) == len(expected) == len(summary)
    for name in STATISTICS:
        np.testing.assert_allclose(both[f"{name}_y"], both[f"{name}_x"], rtol=1e-9, atol=0)


@needs_published
def test_lowest_errors_on_the_authors_data():
    second = {"eta": "2^-6 .. 2^8"}
    results = run(
        {
            "task": "collision",
            "grid": {"alpha": "2^-10 .. 2^0", "lambda": list(LOWEST)},
            "algorithms": {x: second if "gtd" in x or x == "htd" else None for x in LABELS},
            **inputs(PUBLISHED),
        }
    )
    lowest = table(results, "summary").groupby(["lambda_", "label"])["auc_mean"].min()
    for lambda_, errors in LOWEST.items():
        assert lowest[lambda_][LABELS].round(3).tolist() == errors
