"""Reads Excel workbooks."""

import io
import itertools
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.headers import LINES_TO_SNIFF, Row, from_rows
from offpolicy.inputs.sheets import (
    Sheet,
    check_unpacked,
    warn_ignored,
)


def from_workbook(path: Path, data: bytes, known: Collection[str]) -> Sheet:
    """Returns the table on the one sheet that has `known` names, or that has any data."""
    import zipfile

    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # Some programs state a wrong size.
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if "".join(cells := ["" if value is None else str(value) for value in values]).strip():
                yield line, cells

    def has_header(top: list[Row]) -> bool:
        return any(plain_name(cell) in known for _, cells in top for cell in cells)

    check_unpacked(path, sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(data)).infolist()))
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        tops = {s.title: list(itertools.islice(rows(s), LINES_TO_SNIFF)) for s in book.worksheets}
        filled = [title for title, top in tops.items() if top]
        chosen = [title for title in filled if has_header(tops[title])] or filled
        if len(chosen) != 1:
            where = f"the sheets {', '.join(map(quoted, chosen))}" if chosen else "no sheet"
            raise InputError(f"{path}: has data on {where}. Save the table on one sheet.")
        (title,) = chosen
        others = [f"the sheet {quoted(other)}" for other in filled if other != title]
        warn_ignored(path, others, f"The table is on {quoted(title)}.")
        # A workbook leaves out a row's last empty cells, and its table may start anywhere.
        used = [k for _, cells in tops[title] for k, cell in enumerate(cells) if cell.strip()]
        margin, width = min(used), max(used) + 1

        def aligned(line: int, cells: list[str]) -> Row:
            if "".join(cells[:margin]).strip():
                raise InputError(f"{path}, line {line}: has a cell left of the table. Remove it.")
            return line, (cells + [""] * (width - len(cells)))[margin:]

        return from_rows(path, itertools.starmap(aligned, rows(book[title])), width - margin, known)
