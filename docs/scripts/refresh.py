"""Copies figures and the table of claims into the docs. Run it from the top, after `make run`."""

import re
import shutil
from pathlib import Path

import offpolicy

results = offpolicy.load("results/collision")
for name in ("sensitivity", "ranking"):
    shutil.copy(results.folder / "figures" / f"{name}.png", "docs/images")

rows = ["| The paper says | Verdict | Measured | What was measured |", "|---|---|---|---|"]
for row in results.table("statistics/claims").to_pylist():
    verdict = "holds" if row["holds"] else "**does not hold**"
    rows.append(f"| {row['claim']} | {verdict} | {row['measured']} | {row['quantity']} |")
page = Path("docs/reproduction.md")
old = re.compile(r"^\| The paper says .*?\n\n", re.DOTALL | re.MULTILINE)
text = old.sub("\n".join(rows) + "\n\n", page.read_text(encoding="utf-8"))
page.write_text(text, encoding="utf-8")
