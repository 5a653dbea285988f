"""Declares every column that a log can have. To add a column or an alias, edit one row."""

from dataclasses import dataclass
from enum import Enum, Flag, auto

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.errors import warn
from offpolicy.inputs.cells import cell_flag, is_missing
from offpolicy.inputs.sheets import KnownColumns, Sheet

_ROUNDING = 1e-6  # A probability that was summed in float32 can be this far above 1.


class Kind(Enum):
    """Says what a column's cells hold."""

    LABEL = auto()  # The name or number of a run, an episode, a state or an action.
    FLAG = auto()
    NUMBER = auto()
    FRACTION = auto()  # A number from 0 to 1.
    PROBABILITY = auto()  # A fraction. In a stream it may be a density, which has no upper bound.
    VECTOR = auto()  # Dense features.
    INDICES = auto()  # The indices of the features that are 1.


class UsedBy(Flag):
    """Says which kinds of file have a column."""

    FINITE = auto()  # The log of a finite task.
    STREAM = auto()
    EVALUATION = auto()  # A stream's states with their true values.
    LOGS = FINITE | STREAM


@dataclass(frozen=True)
class LogColumn:
    """Holds one column's names. If a file has the main name, it wins over any alias."""

    name: str
    kind: Kind
    used_by: UsedBy
    aliases: str = ""  # With spaces between them.
    stream_name: str = ""  # A stream's main name, if that is not `name`.


COLUMNS = (
    LogColumn("run", Kind.LABEL, UsedBy.LOGS | UsedBy.EVALUATION, "run_id"),
    LogColumn("episode", Kind.LABEL, UsedBy.LOGS, "episode_id ep eps_id"),
    LogColumn("state", Kind.LABEL, UsedBy.FINITE, "obs observation s states observations"),
    LogColumn("action", Kind.LABEL, UsedBy.FINITE, "a act actions"),
    LogColumn(
        "next_state",
        Kind.LABEL,
        UsedBy.FINITE,
        "next_obs next_observation next_states next_observations next next_s nextstate nextobs "
        "state_next obs_next s_next new_state new_obs",
    ),
    LogColumn(
        "final_state", Kind.LABEL, UsedBy.FINITE, "final_obs final_observation terminal_observation"
    ),
    LogColumn(
        "x",
        Kind.VECTOR,
        UsedBy.STREAM | UsedBy.EVALUATION,
        "observations observation obs states state",
    ),
    LogColumn(
        "x_next",
        Kind.VECTOR,
        UsedBy.STREAM,
        "next_x next_observations next_observation next_obs new_obs next_states next_state",
    ),
    LogColumn("active", Kind.INDICES, UsedBy.STREAM | UsedBy.EVALUATION),
    LogColumn("active_next", Kind.INDICES, UsedBy.STREAM, "next_active"),
    LogColumn("reward", Kind.NUMBER, UsedBy.LOGS, "r rew rewards"),
    LogColumn("done", Kind.FLAG, UsedBy.LOGS, "dones"),
    LogColumn("episode_starts", Kind.FLAG, UsedBy.STREAM, "episode_start"),
    LogColumn(
        "terminated",
        Kind.FLAG,
        UsedBy.LOGS,
        "terminal terminals terminations terminateds is_terminal",
    ),
    LogColumn(
        "truncated",
        Kind.FLAG,
        UsedBy.LOGS,
        "timeout timeouts truncations truncateds timelimit_truncated",
    ),
    LogColumn(
        "behaviour_prob",
        Kind.PROBABILITY,
        UsedBy.LOGS,
        "behavior_prob behaviour_probability behavior_probability b_prob mu action_prob "
        "action_probs action_probability propensity pscore",
        stream_name="b",
    ),
    LogColumn(
        "log_prob", Kind.NUMBER, UsedBy.LOGS, "logp logprob log_probs action_logp action_log_prob"
    ),
    LogColumn("prob", Kind.FRACTION, UsedBy.FINITE, "probability p"),
    LogColumn(
        "target_prob", Kind.PROBABILITY, UsedBy.LOGS, "target_probability pi_prob", stream_name="pi"
    ),
    LogColumn("rho", Kind.NUMBER, UsedBy.LOGS),
    LogColumn("gamma", Kind.FRACTION, UsedBy.LOGS, "gamma_next discount"),
    LogColumn("step", Kind.NUMBER, UsedBy.FINITE, "t timestep time_step"),
    LogColumn("value", Kind.NUMBER, UsedBy.EVALUATION),
    LogColumn("weight", Kind.NUMBER, UsedBy.EVALUATION),
    LogColumn("stderr", Kind.NUMBER, UsedBy.EVALUATION),
)


def known_columns(file: UsedBy, without: Kind | None = None) -> KnownColumns:
    """Returns the names of the columns that one kind of file can have.

    >>> known_columns(UsedBy.STREAM).aliases["pi"]
    ('target_prob', 'target_probability', 'pi_prob')
    """
    aliases: dict[str, tuple[str, ...]] = {}
    lists: list[str] = []
    for column in COLUMNS:
        if file not in column.used_by or column.kind is without:
            continue
        names = [column.name, *column.aliases.split()]
        if column.stream_name:
            names.insert(0 if file is UsedBy.STREAM else 1, column.stream_name)
        aliases[names[0]] = tuple(names[1:])
        if column.kind in (Kind.VECTOR, Kind.INDICES):
            lists += names
    return KnownColumns(aliases, tuple(lists))


def read_column(sheet: Sheet, name: str, default: float = 0, densities: bool = False) -> Array:
    """Returns a column of flags or numbers, checked by its kind, or `default` if it is absent."""
    kind = next(column.kind for column in COLUMNS if name in (column.name, column.stream_name))
    if name not in sheet:
        return np.full(len(sheet), default, bool if kind is Kind.FLAG else float)
    if kind is Kind.FLAG:
        flags, is_blank = sheet.read(name, cell_flag), sheet.read(name, is_missing)
        if is_blank.any() and not np.all(flags | is_blank):  # Else blanks are how it writes false.
            warn(
                f"{sheet.place(is_blank.argmax())}: an empty '{name}' is read as false. Fill it in."
            )
        return flags
    values = sheet.numbers(name)
    if kind is Kind.NUMBER:
        return values
    is_bounded = kind is Kind.FRACTION or not densities
    if (bad := (values < 0) | (is_bounded & (values > 1 + _ROUNDING))).any():
        cure = "Give a number from 0 to 1." if is_bounded else "Give a number of 0 or more."
        sheet.refuse(bad, f"{name} is {values[bad][0]:g}, which is out of range. {cure}")
    return values
