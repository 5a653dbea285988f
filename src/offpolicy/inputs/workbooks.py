"""Reads Excel workbooks."""

import io
import itertools
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from offpolicy.common.errors import InputError, quoted
from offpolicy.common.text import plain_name
from offpolicy.inputs.cells import NO_STORED_VALUE
from offpolicy.inputs.headers import LINES_TO_SNIFF, Row, from_rows
from offpolicy.inputs.sheets import (
    Sheet,
    check_unpacked,
    warn_ignored,
)

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def _uncomputed_cells(data: bytes, title: str) -> dict[int, list[int]]:
    """Returns, by row, the columns of a sheet's formulas that no program has worked out.

    A program that only writes formulas stores no value for them. Or it stores 0 for all, and asks
    the spreadsheet to work them out on loading.
    """
    import openpyxl

    def cells(data_only: bool) -> Iterator[Any]:
        with closing(openpyxl.load_workbook(io.BytesIO(data), True, data_only=data_only)) as book:
            book[title].reset_dimensions()
            yield from itertools.chain.from_iterable(book[title].iter_rows())

    pairs = zip(cells(data_only=False), cells(data_only=True), strict=True)
    results = [stored for written, stored in pairs if written.data_type == "f"]
    settings = zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
    if b'fullCalcOnLoad="1"' not in settings or any(cell.value for cell in results):
        results = [cell for cell in results if cell.value is None and cell.data_type != "str"]
    by_row = itertools.groupby(results, lambda cell: cell.row)
    return {row: [cell.column for cell in found] for row, found in by_row}


def from_workbook(path: Path, data: bytes, known: Collection[str]) -> Sheet:
    """Returns the table on the one sheet that has `known` names, or that has any data."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()  # Some programs state a wrong size.
        uncomputed = _uncomputed_cells(data, sheet.title) if has_formulas else {}
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else str(value) for value in values]
            for column in uncomputed.get(line, ()):
                cells[column - 1] = NO_STORED_VALUE
            if "".join(cells).strip():
                yield line, cells

    def has_header(top: list[Row]) -> bool:
        return any(plain_name(cell) in known for _, cells in top for cell in cells)

    parts = zipfile.ZipFile(io.BytesIO(data))
    check_unpacked(path, sum(part.file_size for part in parts.infolist()))
    sheets = (name for name in parts.namelist() if "worksheets/" in name)
    has_formulas = any(_FORMULA.search(parts.read(name)) for name in sheets)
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
