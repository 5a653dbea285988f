"""Checks what the tables mean, and which libraries can read them."""

from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import offpolicy
from offpolicy.algorithms.parameters import PARAMETERS
from offpolicy.pipeline import shards, tables

from support import ROOT, SMALL, assert_same_tables, experience, run, table, uncompiled

STUDY = SMALL | {"steps": 3000, "algorithms": SMALL["algorithms"] | {"abtd": {"zeta": [0, 1]}}}


@pytest.fixture(scope="module")
def results():
    return run(STUDY)


@pytest.mark.parametrize("steps", [1, 7, 100, 333])
def test_scores_and_curves_use_every_step(steps):
    results = offpolicy.sweep(
        "etd", alpha=0.02, lambda_=0.5, runs=4, steps=steps, seed=3, progress=False
    )
    data = experience("collision", steps, seed=3)
    for prefix, runs in (("", range(4)), ("rerun/", range(4, 8))):
        errors = np.array([uncompiled("etd", data, r, alpha=0.02, lambda_=0.5) for r in runs])
        scores, curve = table(results, f"{prefix}runs"), table(results, f"{prefix}curves")
        assert scores["run"].tolist() == list(runs)
        np.testing.assert_allclose(scores["auc"], errors.mean(axis=1), rtol=1e-12)
        np.testing.assert_allclose(
            scores["final"], errors[:, -max(1, steps // 20) :].mean(axis=1), rtol=1e-12
        )
        bins = np.array([part.mean(axis=1) for part in np.split(errors, curve["step"][1:], axis=1)])
        np.testing.assert_allclose(curve["mean"], bins.mean(axis=1), rtol=1e-12)
        np.testing.assert_allclose(curve["stderr"], bins.std(axis=1, ddof=1) / 2, atol=1e-13)


def test_divergence_is_inf_and_counted(results):
    summary, runs = table(results, "summary").set_index("instance"), table(results, "runs")
    diverged = np.isinf(runs["auc"])
    assert 0 < diverged.sum() < len(runs)
    assert diverged.equals(np.isinf(runs["final"]))
    assert summary["diverged_runs"].equals(diverged.groupby(runs["instance"]).sum()[summary.index])
    assert np.isinf(summary["auc_mean"]).equals(summary["diverged_runs"] > 0)
    assert summary["unstable"].equals(summary["auc_mean"] > 0.68908)
    assert not table(results, "curves").isna().any(axis=None)


def test_best_has_the_lowest_means_and_their_reruns(results):
    summary, best = table(results, "summary"), table(results, "best")
    rerun = table(results, "rerun/summary").set_index("instance")
    assert len(best) == 3 * 2 * 2
    for row in best.fillna(-1).itertuples():
        rivals = summary.fillna(-1).query(
            f"label == '{row.label}' and lambda_ == {row.lambda_} and zeta == {row.zeta}"
        )
        column = f"{row.criterion}_mean"
        assert getattr(row, f"sweep_{column}") == rivals[column].min()
        assert (
            getattr(row, f"rerun_{column}")
            == rerun.loc[row.instance, column]
            != rivals[column].min()
        )


def test_ties_go_to_the_smallest_values():
    keys = {"lambda": 1, "alpha": 2**-8, "eta": [4, 1, 2]}
    assert set(table(run(SMALL | {"algorithms": {"gtd": keys}}), "best")["eta"]) == {1}


def test_results_do_not_depend_on_the_sizes_of_shards_and_batches(results, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_BYTES", 1)
    monkeypatch.setattr(tables, "_BATCH_ROWS", 500)
    pieces = run(STUDY)
    assert len(list(pieces.folder.glob("shards/*"))) == 24
    assert_same_tables(results, pieces)


def test_pandas_polars_and_duckdb_read_everything(results):
    for path in (*results.folder.glob("[!.]*/**/*.parquet"), *results.folder.glob("*.parquet")):
        rows = pq.read_metadata(path).num_rows
        assert (
            len(pd.read_parquet(path))
            == len(pl.read_parquet(path))
            == len(duckdb.read_parquet(str(path)).fetchall())
            == rows
        )
        assert pq.read_metadata(path).metadata[b"offpolicy.format_version"] == b"1"
    (schema,) = {pq.read_schema(path).remove_metadata() for path in results.folder.glob("shards/*")}
    assert all(schema.field(name).type == pa.float64() for name in PARAMETERS)
    assert results.table("summary")["beta"].null_count == 24


def test_other_measures_leave_the_columns_their_meaning(results):
    both = run(STUDY | {"measures": ["pbe", "ve"], "select_by": "pbe"})
    alone = run(STUDY | {"measures": "pbe"})
    summary, calm = table(both, "summary"), ~table(results, "summary")["unstable"]
    pd.testing.assert_frame_equal(
        summary[table(results, "summary").columns][calm], table(results, "summary")[calm]
    )
    assert table(alone, "summary")["auc_mean"].isna().all()
    assert table(alone, "summary")["pbe_auc_mean"][calm].equals(summary["pbe_auc_mean"][calm])
    winners = table(both, "best").query("criterion == 'auc' and label == 'gtd'")
    lowest = summary.query("label == 'gtd'").groupby("lambda_")["pbe_auc_mean"].min()
    assert winners["sweep_pbe_auc_mean"].tolist() == lowest.tolist()


def test_a_stored_folder_of_format_1_opens_and_means_the_same():
    stored = offpolicy.load(ROOT / "tests/stored/format-1")
    again = run(stored.folder / "resolved.yaml")
    assert set(stored.tables) <= set(again.tables)
    for name in stored.tables:
        old = stored.table(name).to_pandas()
        pd.testing.assert_frame_equal(old, again.table(name).to_pandas()[old.columns], rtol=1e-7)
    assert stored.plot("ranking").axes


def test_a_newer_format_is_refused(results):
    newer = results.table("best").replace_schema_metadata({"offpolicy.format_version": "99"})
    pq.write_table(newer, "best.parquet")
    with pytest.raises(offpolicy.InputError, match="Upgrade"):
        offpolicy.load(Path())
