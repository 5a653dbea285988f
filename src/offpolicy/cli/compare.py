"""`offpolicy compare`: result folders side by side."""

from pathlib import Path

from offpolicy.analysis.across import compare_folders
from offpolicy.common.formatting import aligned, format_error
from offpolicy.figures.across import save_comparison
from offpolicy.store.frames import write_frame


def compare(folders: list[Path], out: Path) -> None:
    table = compare_folders(folders)
    out.mkdir(parents=True, exist_ok=True)
    write_frame(out / "comparison.parquet", table)
    save_comparison(table, out)
    studies = list(table["study"].unique())
    cells = {
        (row.label, row.study): format_error(row.relative) + " *" * row.unstable
        for row in table.itertuples()
    }
    rows = [[x, *(cells.get((x, study), "") for study in studies)] for x in table["label"].unique()]
    print("Rerun error at the best λ, as a multiple of each study's lowest:\n")
    print(aligned([["label", *studies], *rows]))
    if table["unstable"].any():
        print("\n* Worse than not learning.")
    print(f"\nThe table and the figure are in {out}")
