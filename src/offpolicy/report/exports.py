"""Writes the ranking and the errors as CSV and LaTeX."""

import csv
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from offpolicy.analysis.study_ranking import Ranking, rankings_of
from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.common.formatting import format_error
from offpolicy.common.tex import latex
from offpolicy.experiment.schedule import CRITERIA
from offpolicy.report.answer import NO_TIER, Answer
from offpolicy.report.wording import caution, remark
from offpolicy.store.columns import error_name, spared
from offpolicy.store.learning_outcomes import DIVERGED
from offpolicy.store.view import View

_CSV_ENCODING = "utf-8-sig"  # With a byte-order mark, Excel reads the labels as UTF-8.
_UNRELIABLE = "†: too few runs or a heavy tail, so the standard error is unreliable"


def write_winners_csv(view: View, path: Path) -> None:
    """Writes every row of `best`, with its statistics, and its place if it is ranked."""
    best = view.table("best")
    added = view.table("statistics/winners")
    added = added.drop(columns=["instance", "label", "lambda_", "zeta", "criterion"])
    # A spreadsheet rounds a 63-bit number, but leaves text as it is.
    added["instance_text"] = "i" + best["instance"].astype(str)
    tuned, at_worst = rankings_of(view)
    added = added.join(_places(view, tuned, "tuned")).join(_places(view, at_worst, "worst_lambda"))
    added["caution"] = [remark(view, winner) for winner in view.all_winners]
    table = best.rename(columns=spared(view.parameter_names, added.columns)).join(added)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(_defused)
    table.to_csv(path, index=False, encoding=_CSV_ENCODING, lineterminator="\r\n")


def _places(view: View, ranking: Ranking | None, question: str) -> pd.DataFrame:
    """Returns the rank and the tier of those rows of `best` that a ranking has."""
    rows = {}
    if ranking:
        for rank, winner in enumerate(ranking.learners, 1):
            rows[view.all_winners.index(winner)] = rank, ranking.tiers[winner.label]
    names = [f"{question}_rank", f"{question}_tier"]
    return pd.DataFrame.from_dict(rows, "index", columns=names).astype("Int64")


def _defused(value: object) -> object:
    """Puts a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _write_tabular(
    path: Path, columns: str, blocks: list[list[list[str]]], notes: Iterable[str]
) -> None:
    """Writes blocks of rows, whose cells are LaTeX already, with a rule between the blocks."""
    lines = [r"% Needs \usepackage{booktabs}", rf"\begin{{tabular}}{{{columns}}}"]
    for position, rows in enumerate(blocks):
        lines.append(r"\midrule" if position else r"\toprule")
        lines += [" & ".join(cells) + r" \\" for cells in rows]
    lines.append(r"\bottomrule")
    for note in dict.fromkeys(notes):
        lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{{latex(note)}}}\cr")
    path.write_text("\n".join([*lines, r"\end{tabular}", ""]), encoding="ascii")


def write_winners_latex(view: View, answer: Answer, path: Path) -> None:
    """Writes the ranking when tuned, with each label's tier and error at its worst λ beside it."""
    tuned, *others = answer.questions
    header = ["Tier", "Algorithm", f"Mean {view.measure_name}", f"Final {view.measure_name}"]
    header.append("Parameters")
    at_worst = {row.label: row for question in others for row in question.rows}
    if at_worst:
        header += ["Tier at worst λ", "Error at worst λ"]
    notes = [f"Tuned and ranked by {view.error_name}; ± is one standard error"]
    if not view.has_rerun:
        notes.append("No rerun: the errors are optimistic")
    rows = []
    for row in tuned.rows:
        winner = view.best_winner(row.label)
        errors = {criterion: winner.shown(criterion) for criterion in CRITERIA}
        if not winner.learned:
            notes.append(f"{NO_TIER} {row.title}: {row.note}")
        elif view.is_heavy_tailed(winner):
            errors[view.criterion] += " †"
            notes.append(_UNRELIABLE)
        cells = [row.tier, view.title(row.label), *errors.values(), row.setting]
        if worst := at_worst.get(row.label):
            cells += [worst.tier, worst.error]
            if worst.error == "diverged" and winner.learned:
                notes.append(f"{row.title} at {worst.setting}: {worst.note}")
        rows.append(list(map(latex, cells)))
    columns = "rlrrl" + "rr" * len(others)
    _write_tabular(path, columns, [[list(map(latex, header))], rows], notes)


def write_errors_csv(view: RankedComparison, path: Path) -> None:
    """Writes a row for each task: each label's error when tuned, and then its standard error."""
    labels = view.ordered_labels
    rows: list[list[object]] = [
        ["task", "error", *labels, *(f"{label} stderr" for label in labels), "cautions"]
    ]
    for task in view.tasks:
        tuned = [view.errors.get((task.study, label)) for label in labels]
        results = filter(None, (view.by_task.get((task.study, label)) for label in labels))
        rows.append(
            [
                task.study,
                error_name(task.measure, task.criterion),
                *(row.error if row else "" for row in tuned),
                *(row.stderr if row and row.stderr >= 0 else "" for row in tuned),
                "; ".join(f"{r.label}: {caution(r)}" for r in results if not r.learned),
            ]
        )
    with path.open("w", encoding=_CSV_ENCODING, newline="") as file:
        csv.writer(file).writerows([map(_defused, row) for row in rows])


def write_errors_latex(view: RankedComparison, answer: Answer, path: Path) -> None:
    """Writes a row for each task and a column for each label, above the overall ranking."""
    labels = view.ordered_labels
    notes = ["Each is tuned for each task; ± is one standard error"]
    notes.append("Bold: the lowest error on the task, or a tie with it")

    def cell(study: str, label: str) -> str:
        if not (result := view.by_task.get((study, label))):
            return ""
        if result.outcome == DIVERGED:
            return latex(caution(result))
        row = view.errors[study, label]
        text = latex(format_error(row.error, row.stderr))
        if not result.learned:
            notes.append("Italic: it does not learn")
            return rf"\textit{{{text}}}"
        return rf"\textbf{{{text}}}" if result.verdict in ("lowest", "tie") else text

    header = ["Task", "Error", *map(view.title, labels)]
    rows = [
        [latex(task.study), latex(error_name(task.measure, task.criterion))]
        + [cell(task.study, label) for label in labels]
        for task in view.tasks
    ]
    blocks = [[list(map(latex, header))], rows]
    for question in answer.questions:
        errors = ["Overall", "÷ lowest", *(row.error for row in question.rows)]
        tiers = ["Tier", "", *(row.tier for row in question.rows)]
        blocks.append([list(map(latex, errors)), list(map(latex, tiers))])
    if not all(task.has_rerun for task in view.tasks):
        notes.append("Some tasks have no rerun, and their errors are optimistic")
    _write_tabular(path, "ll" + "r" * len(labels), blocks, notes)
