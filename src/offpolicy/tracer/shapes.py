"""Models NumPy's functions that make, join and rearrange arrays, on tensors.

A function that is named like one of NumPy's returns what that one does. One that writes, such as
`fill`, returns what its first argument holds afterwards. calls.py deals with every `dtype`.
"""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas, tensors
from offpolicy.tracer.graph import ONE, ZERO
from offpolicy.tracer.reductions import total
from offpolicy.tracer.tensors import (
    Tensor,
    by_element,
    constant,
    expanded,
    fitted,
    listed,
    of_node,
    positions,
    take,
    transposed,
)


def same(a: Tensor) -> Tensor:
    """Models a copy, or a conversion such as `float(a)`. Neither changes a node."""
    return a


def converted(a: Tensor, dtype: Any = None, *, copy: bool | None = None) -> Tensor:
    """Models `np.array` and `astype`. The cast follows from the type of the result, in calls.py."""
    return a


def full(shape: Any, fill_value: Tensor, dtype: Any = None) -> Tensor:
    return fitted(fill_value, constant(np.zeros(shape, bool)))


def full_like(a: Tensor, fill_value: Tensor, dtype: Any = None) -> Tensor:
    return fitted(fill_value, a)


def zeros_like(a: Tensor, dtype: Any = None) -> Tensor:
    return fitted(of_node(ZERO), a)


def ones_like(a: Tensor, dtype: Any = None) -> Tensor:
    return fitted(of_node(ONE), a)


def fill(a: Tensor, value: Tensor) -> Tensor:
    """Returns what `a` holds after `a.fill(value)`."""
    if value.ndim:
        raise Untraceable("an array is filled with one number.")
    return fitted(value, a)


def copy_to(a: Tensor, b: Tensor, *, where: Tensor | None = None) -> Tensor:
    """Returns what `a` holds after `np.copyto(a, b, where=where)`."""
    return fitted(by_element(formulas.where, where, b, a) if where else b, a)


def transpose(a: Tensor) -> Tensor:
    return transposed(a, range(a.ndim)[::-1])


def expand_dims(a: Tensor, axis: Any) -> Tensor:
    return expanded(a, normalize_axis_tuple(axis, a.ndim + np.size(axis)))


def squeeze(a: Tensor) -> Tensor:
    """Drops every axis of length 1."""
    for axis in reversed(range(a.ndim)):
        if a.shape[axis] == 1:
            a = take(a, axis, 0)
    return a


def reshape(a: Tensor, *shape: Any) -> Tensor:
    """Gives a tensor another shape. Wide axes stay wide if only axes of length 1 come or go."""
    # An array of records with no fields takes no memory.
    wanted = np.empty(a.shape, []).reshape(*shape).shape
    a = squeeze(a)
    if a.shape == tuple(length for length in wanted if length != 1):
        return expanded(a, [k for k, length in enumerate(wanted) if length == 1])
    for axis in a.wide:
        a = listed(a, axis)
    return Tensor(a.cells.reshape(wanted))


def ravel(a: Tensor) -> Tensor:
    return a if a.ndim == 1 else reshape(a, -1)


def stack(arrays: list[Tensor], axis: int = 0) -> Tensor:
    return tensors.stack(arrays, normalize_axis_index(axis, arrays[0].ndim + 1))


def concatenate(arrays: list[Tensor], axis: int = 0) -> Tensor:
    """Joins tensors along an axis that they have, one place at a time."""
    axis = normalize_axis_index(axis, arrays[0].ndim)
    return stack([take(a, axis, k) for a in arrays for k in range(a.shape[axis])], axis)


def vstack(arrays: list[Tensor]) -> Tensor:
    return concatenate([reshape(a, 1, -1) if a.ndim < 2 else a for a in arrays])


def column_stack(arrays: list[Tensor]) -> Tensor:
    return concatenate([reshape(a, -1, 1) if a.ndim < 2 else a for a in arrays], axis=1)


def _on_diagonal(length: int, values: Tensor, elsewhere: Tensor) -> Tensor:
    """Returns a square matrix with `values` on its diagonal, and `elsewhere` off it."""
    columns = constant(np.arange(length))
    is_diagonal = by_element(formulas.equal, expanded(columns, [1]), columns)
    return by_element(formulas.where, is_diagonal, values, elsewhere)


def _side(a: Tensor) -> int:
    """Returns the number of rows of a square matrix, and refuses any other shape."""
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise Untraceable("a diagonal compiles for a square matrix.")
    return a.shape[0]


def diagonal(a: Tensor) -> Tensor:
    return total(_on_diagonal(_side(a), a, of_node(ZERO)), axis=1)


def diag(a: Tensor) -> Tensor:
    """Returns the diagonal matrix of a vector, or a matrix's diagonal."""
    return _on_diagonal(a.shape[0], a, of_node(ZERO)) if a.ndim == 1 else diagonal(a)


def fill_diagonal(a: Tensor, val: Tensor) -> Tensor:
    """Returns what `a` holds after `np.fill_diagonal(a, val)`."""
    return _on_diagonal(_side(a), fitted(val, squeeze(positions(a, 1))), a)
