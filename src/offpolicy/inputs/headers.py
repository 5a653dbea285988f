"""Finds the table in lines of text or a workbook's rows: its delimiter, title and header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Ints
from offpolicy.common.errors import InputError, quoted, warn
from offpolicy.common.text import decode, plain_name
from offpolicy.inputs.arrow_files import regular_columns
from offpolicy.inputs.cells import is_number
from offpolicy.inputs.sheets import Column, Sheet, TextCoder, check_size, warn_ignored

Row = tuple[int, list[str]]  # A line's number, and its cells.
LINES_TO_SNIFF = 60
_COMMENT = re.compile(r"#( |$)")  # As np.savetxt writes one. #DIV/0! is not.
_ROWS_AT_ONCE = 500


def from_text(path: Path, text: str, known: Collection[str], skipped: int = 0) -> Sheet:
    """Returns the table in delimited text. A row with `known` names is its header.

    If the text is a header and a later block of a file, so many lines between them are `skipped`.
    """
    text = re.sub(r'\A"?sep=.\"?$', "", text, count=1, flags=re.MULTILINE)  # Excel's hint.
    delimiter, width = _delimiter(text)
    _warn_of_thousands(path, text, delimiter)

    def at_once(line: int, cells: int) -> list[Column] | None:
        body = text.split("\n", line - skipped - 1)[-1]
        return regular_columns(body.rstrip("\n"), delimiter, cells)

    rows = ((line + skipped, cells) for line, cells in _rows(text, delimiter))
    return from_rows(path, rows, width, known, at_once)


def _warn_of_thousands(path: Path, text: str, delimiter: str) -> None:
    """Warns of a cell such as 1.211 in a file that has decimal commas."""

    def cell_like(pattern: str) -> re.Match[str] | None:
        edge = re.escape(delimiter) + r'\n"'
        return re.search(rf"(?<=[{edge}])-?{pattern}(?=[{edge}]|$)", text)

    if delimiter == "," or "," not in text or "." not in text:
        return
    if (found := cell_like(r"[1-9]\d?\d?\.\d{3}")) and cell_like(r"\d+,\d+"):
        warn(
            f"{path}: {found[0]} is not read as {found[0].replace('.', '')}, though other cells "
            "have decimal commas. Save the file without separators of thousands."
        )


def text_batches(path: Path, known: Collection[str], size: int) -> Iterator[Sheet]:
    """Yields the table in a file of delimited text, from about so many bytes at a time."""
    header, lines_before = "", 0
    with path.open("rb") as file:
        while block := file.read(size) + file.readline():
            while block.count(b'"') % 2 and (line := file.readline()):  # A cell has a line break.
                block += line
            text = decode(block)
            if not header:
                sheet = from_text(path, text, known)
                header = _header_line(text, sheet)
                yield sheet
            elif text.strip():
                yield from_text(path, header + text, known, skipped=lines_before - 1)
            lines_before += text.count("\n")


def _header_line(text: str, sheet: Sheet) -> str:
    """Returns the line of the text that heads this table, which is blank if it has none."""
    if sheet.lines is None or not len(sheet) or not sheet.has_header:
        return "\n"
    above = text.split("\n", int(sheet.lines[0]) - 1)[:-1]
    filled = [line for line in above if line.strip(" ,;|\t")]
    # Comments may follow the header, and `np.savetxt` writes the header itself as one.
    header = max(filled, key=lambda line: sum(name in plain_name(line) for name in sheet.columns))
    return f"{header}\n"


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yields the rows that are not blank."""
    lines = (match[0].strip(" \n") for match in re.finditer(r"[^\n]*\n?", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader if "".join(row).strip())


def _delimiter(text: str) -> tuple[str, int]:
    """Returns the delimiter that splits the most lines, and their usual number of cells."""
    best = (0, ",", 1)
    for delimiter in "\t;,| ":
        sample = itertools.islice(_rows(text, delimiter), LINES_TO_SNIFF)
        widths = Counter(len(row) for _, row in sample if len(row) > 1)
        if widths and widths.total() > 1.25 * best[0]:
            best = widths.total(), delimiter, widths.most_common(1)[0][0]
    return best[1:]


def _find_header(rows: list[list[str]], width: int, known: Collection[str]) -> tuple[int, bool]:
    """Returns the row where the table starts, and whether that row is a header."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    names_in = [
        len({*map(plain_name, cells)}.intersection(known)) if 2 * len(cells) >= width else 0
        for cells in filled
    ]
    if any(names_in):
        return names_in.index(max(names_in)), True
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
            return (position - 1, True) if above else (position, False)
    return 0, True


def from_rows(
    path: Path,
    rows: Iterator[Row],
    width: int,
    known: Collection[str],
    at_once: Callable[[int, int], list[Column] | None] | None = None,
) -> Sheet:
    """Returns the table in rows that usually have `width` cells. `known` names mark the header.

    `at_once(line, width)` may give the columns from that line on, faster than `rows` does.
    """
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
    names += [""] * (width - len(names))

    remarks, body = top[:start], top[start + has_header :]
    is_long = len(top) == LINES_TO_SNIFF and bool(body)
    if is_long and at_once and (columns := at_once(body[0][0], width)):
        lines = body[0][0] + np.arange(len(columns[0]))
        check_size(path, width * len(lines))
    else:
        columns, lines = _row_by_row(path, itertools.chain(body, rows), names, remarks)
    shown = [f"line {line} ({quoted(' '.join(row).strip())})" for line, row in remarks]
    warn_ignored(path, shown, "Titles and comments are not data.")
    if has_header:
        return Sheet.headed(path, names, columns, lines=lines)
    named = {f"column_{k + 1}": column for k, column in enumerate(columns) if not column.is_empty}
    return Sheet(path, named, lines=lines, has_header=False)


def _row_by_row(
    path: Path, body: Iterator[Row], names: list[str], remarks: list[Row]
) -> tuple[list[Column], Ints]:
    """Returns the columns and each row's line number, and adds comments to `remarks`."""
    width, coders = len(names), [TextCoder() for _ in names]
    lines: list[int] = []
    short: list[int] = []
    while batch := list(itertools.islice(body, _ROWS_AT_ONCE)):
        rows = []
        for line, row in batch:
            if _COMMENT.match(row[0]):
                remarks.append((line, row))
                continue
            if len(row) != width:
                if "".join(row[width:]).strip():
                    raise InputError(
                        f"{path}, line {line}: has {len(row)} cells where other rows have "
                        f"{width}. Remove the extra ones."
                    )
                if any(names[len(row) :]):
                    short.append(line)
                row[:] = (row + [""] * width)[:width]
            lines.append(line)
            rows.append(row)
        check_size(path, width * len(lines))
        for coder, cells in zip(coders, zip(*rows, strict=True), strict=False):
            coder.add(cells)
    if short:
        warn(
            f"{path}, line {short[0]}: has fewer cells than the header. The rest are read as "
            "empty, though the line may have been cut off. End such lines with their delimiters."
        )
    return [coder.column() for coder in coders], np.array(lines, int)
