"""Reads one cell of a table. A bad cell raises a `ValueError` that gives the cure."""

from offpolicy.common.errors import quoted
from offpolicy.common.text import QUOTES
from offpolicy.inputs import numerals

_MISSING = {"", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "\\n", "-", "–", "—", "."}
NO_STORED_VALUE = "a formula with no stored value"  # Stands for such a cell of a workbook.
_TRUE, _FALSE = (
    {"true", "t", "yes", "y", "wahr", "vrai"},
    {"false", "f", "no", "n", "falsch", "faux"},
)


def trimmed(cell: str) -> str:
    """Returns a cell without the spaces and quotes around it."""
    return cell.strip().strip(QUOTES).strip()


def require_value(cell: str) -> None:
    if cell == NO_STORED_VALUE:
        raise ValueError(f"it is {cell}. Open the file in a spreadsheet, and save it.")


def is_missing(cell: str) -> bool:
    return trimmed(cell).lower() in _MISSING


def cell_number(cell: str) -> float:
    """Returns a cell's number, which may have a decimal comma.

    >>> cell_number("0,5"), cell_number("1/4"), cell_number("True")
    (0.5, 0.25, 1.0)
    """
    if is_missing(cell):
        raise ValueError("the cell is empty. Fill it in.")
    text = trimmed(cell)
    if text.lower() in ("true", "false"):
        return float(text.lower() == "true")
    return numerals.number(text if "." in text else text.replace(",", "."))


def is_number(cell: str) -> bool:
    try:
        cell_number(cell)
    except ValueError:
        return False
    return True


def cell_flag(cell: str) -> bool:
    """Returns a cell as true or false. An empty cell is false."""
    word = trimmed(cell).lower()
    if word in _TRUE or word in _FALSE or is_missing(cell):
        return word in _TRUE
    if is_number(cell) and cell_number(cell) in (0, 1):
        return cell_number(cell) == 1
    raise ValueError(f"{quoted(cell)} is neither true nor false. Write True, False, 1 or 0.")
