"""Copies figures and the table of claims into the docs.

Run it from the top, after config/config.yaml and config/reproduction.yaml.
"""

import re
import shutil
from pathlib import Path

import offpolicy

for name in ("sensitivity", "ranking"):
    shutil.copy(f"results/collision/figures/{name}.png", "docs/images")

rows = ["| The paper says | Verdict | Measured | What was measured |", "|---|---|---|---|"]
for row in offpolicy.load("results/reproduction").table("statistics/claims").to_pylist():
    verdict = row["verdict"].replace("fails", "**fails**")
    rows.append(f"| {row['claim']} | {verdict} | {row['measured']} | {row['quantity']} |")
page = Path("docs/reproduction.md")
old = re.compile(r"^\| The paper says .*?\n\n", re.DOTALL | re.MULTILINE)
text = old.sub("\n".join(rows) + "\n\n", page.read_text(encoding="utf-8"))
page.write_text(text, encoding="utf-8")
