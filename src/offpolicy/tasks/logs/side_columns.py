"""Checks the columns of a finite task's log that only repeat what the task says."""

from collections.abc import Callable

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.log_rows import Contradiction
from offpolicy.tasks.logs.matching import LoggedSteps
from offpolicy.tasks.mdp.model import END, Model, Target


def check_side_columns(
    sheet: Sheet, model: Model, steps: LoggedSteps, outcomes: Ints, truncations: Bools
) -> list[str]:
    """Refuses a log from another behaviour, and returns warnings for the other columns."""
    b = model.taken(model.behaviour)[outcomes]
    stops = truncations | (model.next_state[outcomes] == END)
    for name, expected in (("behaviour_prob", b), ("log_prob", np.log(b))):
        if name in sheet and (k := _first_wrong(sheet, name, steps.row, [expected])) is not None:
            raise Contradiction(
                steps.row[k],
                f"{name} is {{{name}}}, but the task's behaviour takes action {{action}} in state "
                f"{{state}} with probability {b[k]:.6g}",
                "Every ρ depends on that, so set `behaviour` to the policy that made the log. "
                "If the column means something else, rename it.",
            )

    # A log stays valid under another target or discount, so these get only a warning. Each has
    # a symbol, and the values that it may have for a target. Gymnasium's `prob` is the outcome's.
    harmless: dict[str, tuple[str, Callable[[Target], list[Floats]]]] = {
        "prob": ("the action's probability", lambda _: [b, model.probability[outcomes]]),
        "target_prob": ("π", lambda target: [model.taken(target.policy)[outcomes]]),
        "rho": ("ρ", lambda target: [model.rho(target)[outcomes]]),
        "gamma": ("γ", lambda target: [np.where(stops, np.nan, target.discount[outcomes])]),
    }
    notes = _check_counter(sheet, steps, stops)
    for name, (what, values_for) in harmless.items():
        if name not in sheet:
            continue
        readings = [values for target in model.targets for values in values_for(target)]
        try:
            k = _first_wrong(sheet, name, steps.row, readings)
        except InputError as fault:
            notes.append(f"{fault} Until then the column is ignored.")
            continue
        if k is not None:
            row = steps.row[k]
            notes.append(
                f"{sheet.place(row)}: {name} is {sheet.cell(name, row)}, but in the task {what} "
                f"is {readings[0][k]:.6g}. The column is ignored, so check the task."
            )
    return notes


def _first_wrong(sheet: Sheet, name: str, rows: Ints, readings: list[Floats]) -> int | None:
    """Returns None if a column fits some reading, or else the first step that misses the first."""
    logged = sheet.numbers(name, if_empty=np.nan)[rows]
    agreements = [_agrees(logged, expected) for expected in readings]
    return None if any(map(np.all, agreements)) else int(agreements[0].argmin())


def _agrees(logged: Floats, expected: Floats) -> Bools:
    """Marks the values that agree if rounded to two or more decimals. NaN agrees with all."""
    agrees = np.isnan(logged) | np.isnan(expected) | np.isclose(logged, expected, 1e-4, 1e-6)
    for decimals in range(2, 6):
        is_rounded = abs(logged - logged.round(decimals)) < 1e-9
        if is_rounded[~np.isnan(logged)].all():
            return agrees | (abs(logged - expected) <= 0.5 * 10.0**-decimals + 1e-9)
    return agrees


def _check_counter(sheet: Sheet, steps: LoggedSteps, stops: Bools) -> list[str]:
    """Returns a warning if the `step` column does not rise within an episode."""
    if "step" not in sheet:
        return []
    if (counter := sheet.columns["step"].numbers()) is None:
        return [f"{sheet.path}: ignored 'step', which has cells that are not numbers."]
    falls_back = (np.diff(counter[steps.row]) <= 0) & ~(stops | steps.is_last)[:-1]
    if not falls_back.any():
        return []
    return [
        f"{sheet.place(steps.row[1:][falls_back][0])}: the step does not rise, but the episode is "
        "read as going on. If a new one starts here, add an `episode` column; if not, sort the "
        "rows."
    ]
