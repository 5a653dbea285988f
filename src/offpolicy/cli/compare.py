"""`offpolicy compare`: result folders side by side."""

from pathlib import Path

from offpolicy.analysis.across import compare_folders
from offpolicy.common.formatting import aligned, format_error
from offpolicy.figures.across import save_comparison
from offpolicy.store.parquet import write_table
from offpolicy.store.view import rows_of


def compare(folders: list[Path], out: Path) -> None:
    table = compare_folders(folders)
    out.mkdir(parents=True, exist_ok=True)
    write_table(out / "comparison.parquet", table)
    save_comparison(table, out)
    studies = list(dict.fromkeys(table["study"]))
    cells = {(row["label"], row["study"]): row["relative"] for row in rows_of(table)}
    rows = [
        [label, *(format_error(cells[label, s]) if (label, s) in cells else "" for s in studies)]
        for label in dict.fromkeys(table["label"])
    ]
    print("Rerun error at the best λ, as a multiple of each study's lowest:\n")
    print(aligned([["label", *studies], *rows]))
    print(f"\nThe table and the figure are in {out}")
