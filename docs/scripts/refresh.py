"""Copies the table of claims into the docs. Run it at the top, after config/reproduction.yaml."""

import re
from pathlib import Path

import offpolicy

rows = ["| The paper says | Verdict | Measured | What was measured |", "|---|---|---|---|"]
for row in offpolicy.load("results/reproduction").table("statistics/claims").to_pylist():
    verdict = row["verdict"].replace("fails", "**fails**")
    rows.append(f"| {row['claim']} | {verdict} | {row['measured']} | {row['quantity']} |")
page = Path("docs/reproduction.md")
old = re.compile(r"^\| The paper says .*?\n\n", re.DOTALL | re.MULTILINE)
text = old.sub("\n".join(rows) + "\n\n", page.read_text(encoding="utf-8"))
page.write_text(text, encoding="utf-8")
