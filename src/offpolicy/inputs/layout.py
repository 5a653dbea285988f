"""Finds the table in lines of text or a workbook's rows: its delimiter, title and header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.common.text import plain_name
from offpolicy.inputs.cells import is_number
from offpolicy.inputs.sheets import Sheet, TextCoder, check_size, warn_ignored

Row = tuple[int, list[str]]  # A line's number, and its cells.
LINES_TO_SNIFF = 60
_COMMENT = re.compile(r"#( |$)")  # As np.savetxt writes one. #DIV/0! is not.
_ROWS_AT_ONCE = 50_000


def from_text(path: Path, text: str, known: Collection[str]) -> Sheet:
    text = re.sub(r'\A"?sep=.\"?$', "", text, count=1, flags=re.MULTILINE)  # Excel's hint.
    delimiter, width = _delimiter(text)
    return from_rows(path, _rows(text, delimiter), width, known)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    lines = (match[0].strip(" \n") for match in re.finditer(r"[^\n]*\n?", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if "".join(row).strip())


def _delimiter(text: str) -> tuple[str, int]:
    """The delimiter that splits the most lines alike, and into how many cells."""
    best = (0, ",", 1)
    for delimiter in "\t;,| ":
        sample = itertools.islice(_rows(text, delimiter), LINES_TO_SNIFF)
        widths = Counter(len(row) for _, row in sample if len(row) > 1)
        if widths and widths.total() > 1.25 * best[0]:
            best = widths.total(), delimiter, widths.most_common(1)[0][0]
    return best[1:]


def _find_header(rows: list[list[str]], width: int, known: Collection[str]) -> tuple[int, bool]:
    """Where the table starts, under any title, and whether that row is a header."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    for position, cells in enumerate(filled):
        if 2 * len(cells) >= width and any(plain_name(cell) in known for cell in cells):
            return position, True
    for position, cells in enumerate(filled):
        if (
            2 * len(cells) >= width
            and all(map(is_number, cells[width > 1 :]))
            and is_number(cells[-1])
        ):
            # Numbered columns, over an index that has no name or no cell.
            unnamed = not rows[position][0].strip() or len(rows[position]) == width - 1
            if unnamed and rows[-1][0].strip():
                return position, True
            above = position > 0 and len(filled[position - 1]) >= max(len(cells) - 1, 1)
            return position - above, above
    return 0, True


def from_rows(path: Path, rows: Iterator[Row], width: int, known: Collection[str]) -> Sheet:
    """`width` is the usual number of cells in a row. `known` names mark a row as the header."""
    top = list(itertools.islice(rows, LINES_TO_SNIFF))
    if not top:
        raise InputError(f"{path}: is empty. Save the data in it.")
    start, has_header = _find_header([row for _, row in top], width, known)
    names = [name for name in top[start][1] if name.strip() != "#"] if has_header else []
    if (
        has_header
        and len(names) == width - 1
        and any(row[-1].strip() for _, row in top[start + 1 :])
    ):
        names = ["", *names]  # R's write.table gives the index no name.
    width = max(width, len(names))

    remarks = top[:start]
    short: list[int] = []
    coders = [TextCoder() for _ in range(width)]
    lines = [np.zeros(0, int)]
    body = itertools.chain(top[start + has_header :], rows)
    while batch := list(itertools.islice(body, _ROWS_AT_ONCE)):
        remarks += [(line, row) for line, row in batch if _COMMENT.match(row[0])]
        batch = [(line, row) for line, row in batch if not _COMMENT.match(row[0])]
        for line, row in batch:
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {line}: has {len(row)} cells where other rows have "
                        f"{width}. Remove the extra ones."
                    )
                short += [line] * any(names[len(row) :])
                row[:] = (row + [""] * width)[:width]
        lines.append(np.array([line for line, _ in batch], int))
        check_size(path, width * sum(map(len, lines)))
        for coder, cells in zip(coders, zip(*(row for _, row in batch), strict=True), strict=False):
            coder.add(cells)

    shown = [f"line {line} ({quoted(' '.join(row).strip())})" for line, row in remarks]
    warn_ignored(path, shown, "Titles and comments are not data.")
    if short:
        warn(
            f"{path}, line {short[0]}: has fewer cells than the header. The rest are read as "
            "empty, though the line may have been cut off. End such lines with their delimiters."
        )
    columns = [coder.column() for coder in coders]
    if has_header:
        names += [""] * (width - len(names))
        return Sheet.headed(path, names, columns, lines=np.concatenate(lines))
    named = {f"column_{k + 1}": column for k, column in enumerate(columns) if not column.is_empty}
    return Sheet(path, named, lines=np.concatenate(lines), has_header=False)
