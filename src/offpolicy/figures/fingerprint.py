"""A digest of all that a figure would draw, which takes far less time than drawing it."""

from collections.abc import Iterator
from dataclasses import replace
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import TickHelper

from offpolicy.common.digests import digest
from offpolicy.figures.drawing import Drawing


def fingerprint(figure: Drawing) -> str | None:
    """None if a panel does something with its axes that cannot be noted."""
    calls: list[Any] = []
    try:
        for number, panel in enumerate(figure.panels):
            panel.draw(_Recorder(calls, f"panel {number}"))  # type: ignore[arg-type]
        names = [(panel.title, panel.heading) for panel in figure.panels]
        return digest(calls, names, _plain(vars(replace(figure, panels=[]))))
    except (TypeError, ValueError):
        return None


class _Recorder:
    """Stands for axes, and for whatever comes of them. It is no number and no truth value."""

    _calls: list[Any]
    _path: str
    __array_ufunc__ = None

    def __init__(self, calls: list[Any], path: str) -> None:
        vars(self).update(_calls=calls, _path=path)

    def __getattr__(self, name: str) -> "_Recorder":
        return _Recorder(self._calls, f"{self._path}.{name}")

    def __call__(self, *args: Any, **named: Any) -> "_Recorder":
        self._calls.append((self._path, _plain(args), _plain(named)))
        return _Recorder(self._calls, f"call {len(self._calls)}")

    def __iter__(self) -> Iterator["_Recorder"]:
        yield self.first  # As in `(line,) = ax.plot(…)`.

    def _refuse(self, *arguments: Any) -> Any:
        raise TypeError("only real axes know that")

    __bool__ = __eq__ = __setattr__ = _refuse


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float | range | np.generic):
        return value
    if isinstance(value, _Recorder):
        return value._path
    if isinstance(value, dict):
        return [(_plain(key), _plain(member)) for key, member in value.items()]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray | pd.Series | pd.Index) and not np.ma.is_masked(value):
        array = np.asarray(value)
        return _plain(array.tolist()) if array.dtype == object else array
    if isinstance(value, TickHelper):
        return type(value).__name__, _plain(vars(value))
    if isinstance(value, FunctionType) and not value.__closure__ and not value.__defaults__:
        return value.__qualname__
    raise TypeError(f"a {type(value).__name__} cannot be noted")
