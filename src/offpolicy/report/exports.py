"""Writes the table of winners as CSV and LaTeX."""

import re
from pathlib import Path

from offpolicy.store.columns import CRITERIA, spared
from offpolicy.store.view import View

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
    "†": r"$\dagger$",
    "√": r"$\surd$",
}
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def latex(text: str) -> str:
    r"""Returns text with LaTeX's special characters escaped, and symbols as mathematics.

    >>> print(latex("td_1 & α = 2⁻⁷"))
    td\_1 \& $\alpha$ = 2$^{-7}$
    """
    escaped = "".join(_LATEX.get(letter, letter) for letter in text)
    return re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"$^{{{m[0].translate(_SUPERSCRIPTS)}}}$", escaped)


def write_csv(view: View, path: Path) -> None:
    """Writes every row of `best`, with its statistics."""
    best = view.table("best")
    statistics = view.table("statistics/winners")
    statistics = statistics.drop(columns=["instance", "label", "lambda_", "zeta", "criterion"])
    # A spreadsheet rounds a 63-bit number, but leaves text as it is.
    statistics["instance_text"] = "i" + best["instance"].astype(str)
    table = best.rename(columns=spared(view.parameter_names, statistics.columns)).join(statistics)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_defused)
    # With a byte-order mark, Excel reads the labels as UTF-8.
    table.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _defused(value: object) -> object:
    """Puts a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def write_latex(view: View, path: Path) -> None:
    """Writes a table of each label at its best λ, which needs the booktabs package."""

    def line(*cells: str) -> str:
        return " & ".join(map(latex, cells)) + r" \\"

    rows = []
    notes = set() if view.has_rerun else {"No rerun: the errors are optimistic"}
    for ranked in view.ranking:
        winner = view.best_winner(ranked.label)
        mean, final = map(winner.rerun.shown, CRITERIA)
        if not winner.learned:
            notes.add("--: worse than not learning")
        elif view.statistics(winner).heavy_tailed:
            mean += " †"
            notes.add("†: too few runs or a heavy tail, so the standard error is unreliable")
        tier = str(ranked.tier) if winner.learned else "--"
        rows.append(line(tier, view.title(winner.label), mean, final, winner.setting))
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
        *rows,
        r"\bottomrule",
        *(rf"\multicolumn{{5}}{{l}}{{{latex(note)}}}\cr" for note in sorted(notes)),
        r"\end{tabular}",
    ]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
