"""Writes an answer as plain text. It loads no dataframe library, so that runs end quickly."""

import textwrap
from pathlib import Path

from offpolicy.common.formatting import aligned
from offpolicy.report.answer import Answer, Question

_WIDTH = 100


def as_text(answer: Answer) -> str:
    """Returns the sentences, and the ranking for each question."""
    sentences = [
        textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for text in answer.sentences
    ]
    return "\n\n".join(["\n".join(sentences), *map(_table, answer.questions)])


def _table(question: Question) -> str:
    """Returns one ranking, without the columns that are empty."""
    error_name = question.error_name
    if any("±" in row.error for row in question.rows):
        error_name += " ± stderr"
    header = ["tier", "label", error_name, "against the first", "setting", "note"]
    rows = [[r.tier, r.label, r.error, r.against, r.setting, r.note] for r in question.rows]
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    table = aligned([list(row) for row in zip(*columns, strict=True)])
    return f"{question.heading} ({question.method}):\n{table}"


def whereabouts(folder: Path) -> str:
    """Says where the results are, and the report if there is one."""
    report = f"\nOpen {folder / 'report.html'}" if (folder / "report.html").exists() else ""
    return f"Results are in {folder}{report}"
