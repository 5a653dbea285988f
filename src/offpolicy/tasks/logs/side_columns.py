"""Columns of a log that repeat what the task says, and are only checked against it."""

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.inputs.sheets import Sheet
from offpolicy.tasks.logs.matching import Contradiction, Steps
from offpolicy.tasks.mdp.model import END, Model

# Each column, and its other names.
SIDE_COLUMNS = {
    "behaviour_prob": (
        *("b", "behavior_prob", "behaviour_probability", "behavior_probability", "b_prob", "mu"),
        *("action_prob", "action_probs", "action_probability", "propensity", "pscore"),
    ),
    "log_prob": ("logp", "logprob", "log_probs", "action_logp", "action_log_prob"),
    "prob": ("probability", "p"),
    "target_prob": ("pi", "target_probability", "pi_prob"),
    "rho": (),
    "gamma": ("discount",),
    "step": ("t", "timestep", "time_step"),
}


def check_side_columns(
    sheet: Sheet, model: Model, steps: Steps, outcomes: Ints, cuts: Bools
) -> list[str]:
    """Refuses a log from another behaviour, and returns warnings for the other columns."""
    if sheet.columns.keys().isdisjoint(SIDE_COLUMNS):
        return []
    b = model.taken(model.behaviour)[outcomes]
    stops = cuts | (model.next_state[outcomes] == END)

    def first_wrong(name: str, *readings: Floats) -> int | None:
        """The first step that differs from the first reading, unless some reading fits all."""
        if name not in sheet:
            return None
        logged = sheet.numbers(name, if_empty=np.nan)[steps.row]
        agreements = [_agrees(logged, expected) for expected in readings]
        return None if any(map(np.all, agreements)) else int(agreements[0].argmin())

    for name, expected in (("behaviour_prob", b), ("log_prob", np.log(b))):
        if (k := first_wrong(name, expected)) is not None:
            raise Contradiction(
                steps.row[k],
                f"{name} is {{{name}}}, but the task's behaviour takes action {{action}} in state "
                f"{{state}} with probability {b[k]:.6g}",
                "Every ρ depends on that, so set `behaviour` to the policy that made the log. "
                "If the column means something else, rename it.",
            )

    # A log stays valid under another target or discount. Gymnasium's `prob` is the outcome's.
    harmless = {
        "prob": ("the action's probability", [b, model.probability[outcomes]]),
        "target_prob": ("π", [model.taken(t.policy)[outcomes] for t in model.targets]),
        "rho": ("ρ", [model.rho(t)[outcomes] for t in model.targets]),
        "gamma": ("γ", [np.where(stops, np.nan, t.discount[outcomes]) for t in model.targets]),
    }
    notes = _check_counter(sheet, steps, stops)
    for name, (what, readings) in harmless.items():
        try:
            k = first_wrong(name, *readings)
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


def _agrees(logged: Floats, expected: Floats) -> Bools:
    """Allows for rounding to two or more decimals. NaN on either side says nothing."""
    agrees = np.isnan(logged) | np.isnan(expected) | np.isclose(logged, expected, 1e-4, 1e-6)
    for decimals in range(2, 6):
        is_rounded = abs(logged - logged.round(decimals)) < 1e-9
        if is_rounded[~np.isnan(logged)].all():
            return agrees | (abs(logged - expected) <= 0.5 * 10.0**-decimals + 1e-9)
    return agrees


def _check_counter(sheet: Sheet, steps: Steps, stops: Bools) -> list[str]:
    if "step" not in sheet:
        return []
    if (counter := sheet.columns["step"].numbers()) is None:
        return [f"{sheet.path}: ignored 'step', which has cells that are not numbers."]
    falls_back = (np.diff(counter[steps.row]) <= 0) & ~(stops | steps.last)[:-1]
    return [
        f"{sheet.place(row)}: the step does not rise, but the episode is read as going on. If a "
        "new one starts here, add an `episode` column; if not, sort the rows."
        for row in steps.row[1:][falls_back][:1]
    ]
