"""Defines the truth value that a comparison such as `t.step >= 500` gives."""

from typing import Any

import numpy as np


def is_symbol(value: Any) -> bool:
    """Returns whether a value is one of the tracer's symbols, which must handle an operation."""
    kind = type(value)
    return hasattr(kind, "__array_function__") and not issubclass(kind, np.ndarray)


class Truth(np.lib.mixins.NDArrayOperatorsMixin):
    """Acts as NumPy's truth value, but True + True is 2, as for a step counted in Python.

    >>> int(Truth(True) + Truth(True)), ~Truth(True)
    (2, False)
    """

    def __init__(self, value: Any) -> None:
        self.value = np.bool_(value)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **named: Any) -> Any:
        if any(map(is_symbol, args)):
            return NotImplemented
        are_plain = all(type(arg) in (Truth, bool) for arg in args)
        values = [arg.value if type(arg) is Truth else arg for arg in args]
        if are_plain and ufunc in (np.add, np.subtract):
            values = list(map(int, values))
        result = getattr(ufunc, method)(*values, **named)
        return Truth(result) if are_plain and type(result) is np.bool_ else result

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.value, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "value":
            raise AttributeError(name)
        return getattr(self.value, name)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __index__(self) -> int:
        return int(self.value)

    def __hash__(self) -> int:
        return hash(self.value)

    def __repr__(self) -> str:
        return str(self.value)


# Like any number, it has no operators that work in place.
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(Truth, f"__i{_name}__", getattr(Truth, f"__{_name}__"))
