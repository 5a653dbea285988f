"""Reads a stream's π and b from whichever of them, or of their ratio, its log has."""

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.common.errors import warn
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.log_columns import read_column

_AGREEMENT = 0.02  # Probabilities are often logged to two decimals.


def has_only_ratios(sheet: Sheet) -> bool:
    return "rho" in sheet and "b" not in sheet and "log_prob" not in sheet


def probabilities(sheet: Sheet) -> tuple[Floats, Floats]:
    """Returns π and b, which may be densities. With ρ alone they are ρ and 1, and with none, 1."""
    is_first_batch = not sheet.rows_before
    rho = read_column(sheet, "rho", default=1)
    sheet.refuse(rho < 0, "rho is negative. Log the ratio itself, and not its logarithm.")
    if "b" not in sheet and "log_prob" not in sheet:
        if "pi" in sheet and "rho" not in sheet:
            raise sheet.lacks("b", "Log the behaviour's probability too, or their ratio as `rho`.")
        if "pi" in sheet and is_first_batch:
            warn(f"{sheet.path}: ignored 'pi', since the log has no 'b'. Only 'rho' is read.")
        return rho, np.ones(len(sheet))

    if "b" in sheet:
        b = read_column(sheet, "b", densities=True)
    else:
        b = np.exp(np.minimum(read_column(sheet, "log_prob"), 700))
    sheet.refuse(b < 1e-300, "b is 0, yet the action was taken. Log its true probability.")
    if "pi" not in sheet:
        if "rho" not in sheet and is_first_batch:
            warn(
                f"{sheet.path}: has the behaviour's probabilities and no 'pi', so the behaviour's "
                "own values are learned. For another target, add the column 'pi'."
            )
        return rho * b, b
    pi = read_column(sheet, "pi", densities=True)
    if "rho" in sheet and is_first_batch:
        differs = ~np.isclose(rho, pi / b, _AGREEMENT, _AGREEMENT)
        if differs.any():
            warn(f"{sheet.place(differs.argmax())}: rho is not pi / b, and is ignored. Check them.")
    return pi, b
