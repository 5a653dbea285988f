"""Tells, without drawing it, whether a figure is the same as before."""

from dataclasses import is_dataclass
from functools import partial
from types import FunctionType

import pandas as pd

from offpolicy.common.digests import digest
from offpolicy.figures.drawing import Drawing


class _Unknown(Exception):
    """Says that a panel holds something whose effect on the picture cannot be told."""


def fingerprint(drawing: Drawing) -> str | None:
    """Returns a digest of all that a drawing shows, or None if a panel may read more later.

    So each panel must be a `partial` of a module's function, with plain data as its arguments.
    """
    try:
        return digest(_plain(drawing))
    except _Unknown:
        return None


def _plain(value: object) -> object:
    """Returns a value in a form that `digest` takes in whole."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    if isinstance(value, dict):
        return _plain(list(value.items()))
    if is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, pd.DataFrame):
        return list(value.columns), pd.util.hash_pandas_object(value).to_numpy()
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords])
    if isinstance(value, FunctionType) and "<" not in value.__qualname__:  # Not a local one.
        return value.__module__, value.__qualname__
    raise _Unknown
