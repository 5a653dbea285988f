"""The table of winners as CSV and LaTeX."""

import csv
import re
from pathlib import Path

from offpolicy.common.formatting import winner_error
from offpolicy.store.columns import CRITERIA
from offpolicy.store.view import Row, View, rows_of

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "α": r"$\alpha$",
    "β": r"$\beta$",
    "ζ": r"$\zeta$",
    "η": r"$\eta$",
    "λ": r"$\lambda$",
    "±": r"$\pm$",
    "√": r"$\surd$",
}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def latex(text: str) -> str:
    r"""
    >>> print(latex("td_1 & α = 2⁻⁷"))
    td\_1 \& $\alpha$ = 2$^{-7}$
    """
    escaped = "".join(_LATEX.get(letter, letter) for letter in text)
    return re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"$^{{{m[0].translate(_SUPERSCRIPTS)}}}$", escaped)


def write_csv(view: View, path: Path) -> None:
    """Every row of `best`, with its statistics."""
    rows = rows_of(view.stored("statistics/winners") | view.stored("best"))
    names = list(dict.fromkeys([*view.stored("best"), *rows[0]]))
    # With a byte-order mark, Excel reads the labels as UTF-8.
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows([_cell(row[name]) for name in names] for row in rows)


def _cell(value: object) -> object:
    # A spreadsheet would run a label that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value if value == value else ""


def write_latex(view: View, path: Path) -> None:
    """Each label at its best λ. It needs the booktabs package."""

    def line(*cells: str) -> str:
        return " & ".join(map(latex, cells)) + r" \\"

    def errors(row: Row) -> list[str]:
        return [winner_error(row, criterion) for criterion in CRITERIA]

    ranked = [(row["tier"], view.best_winner(row["label"])) for row in view.ranking()]
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{tabular}{rlrrl}",
        r"\toprule",
        line(
            "Tier",
            "Algorithm",
            f"Mean {view.measure_name}",
            f"Final {view.measure_name}",
            "Parameters",
        ),
        r"\midrule",
        *(
            line(str(tier), view.title(row["label"]), *errors(row), view.setting(row))
            for tier, row in ranked
        ),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
