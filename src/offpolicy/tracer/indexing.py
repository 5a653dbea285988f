"""Reads and writes parts of a tensor: by integers, slices, lists of places or a mask."""

from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from offpolicy.common.arrays import Array
from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas
from offpolicy.tracer.fields import reads_a_count
from offpolicy.tracer.graph import ZERO, Node, apply, const
from offpolicy.tracer.paths import bounds, current_path
from offpolicy.tracer.reductions import total
from offpolicy.tracer.shapes import diagonal, fill_diagonal, ravel
from offpolicy.tracer.stops import gives_up_if, index_error_if
from offpolicy.tracer.table_reads import Places, read_table
from offpolicy.tracer.tensors import (
    MOST_SINGLE_WRITES,
    Tensor,
    by_element,
    constant,
    expanded,
    fitted,
    of_node,
    positions,
    stack,
    take,
)


@dataclass(frozen=True)
class Mask:
    """Marks an index of truth values. A plain `Tensor` in an index holds places."""

    tensor: Tensor


Index = tuple[Tensor | Mask | slice | EllipsisType | None, ...]
_LONGEST_PICKED = 256  # A longer axis of a constant is always read as a table.


def nonzero_places(a: Tensor) -> Tensor:
    """Returns `np.arange(len(a))[a != 0]`."""
    if a.ndim != 1:
        raise Untraceable("the places that are not 0 compile for a vector.")
    return replace(positions(a, 0), mask=a.map(formulas.truth))


def places_or_mask(places: Tensor) -> Tensor | Mask:
    """Returns the mask that `nonzero_places` was given, if these are its places."""
    if places.mask is None:
        return places
    if places.mask.ndim != 1 or not places.is_same(positions(places.mask, 0)):
        raise Untraceable("a selection cannot be compiled as an index.")
    return Mask(places.mask)


def _is_diagonal(index: Index, a: Tensor) -> bool:
    """Tells whether an index is `np.diag_indices` of the array."""
    if not len(index) == a.ndim == 2 or a.shape[0] != a.shape[1]:
        return False
    places = constant(np.arange(a.shape[0]))
    return all(isinstance(entry, Tensor) and entry.is_same(places) for entry in index)


def get_item(a: Tensor | Array, index: Index) -> Tensor:
    """Returns `a[index]`."""
    if isinstance(a, np.ndarray):
        if _is_a_table(a, index):
            return table_item(a, index)
        a = constant(a.astype(float))
    if _is_diagonal(index, a):
        return diagonal(a)
    if mask := _mask_in(index, a):
        return replace(a, mask=mask)
    parts, new_axes = _parts(a, index)
    for axis, part in reversed(list(enumerate(parts))):
        if isinstance(part, list):
            a = stack([_pick(a, axis, place) for place in part], axis)
        elif part is not None:
            a = _pick(a, axis, part)
    return expanded(a, new_axes)


def table_item(a: Array, index: Index) -> Tensor:
    """Returns `a[index]` for a constant array, at a cost that does not grow with the array."""
    parts, new_axes = _parts(a, index)
    return expanded(read_table(a, parts), new_axes)


def take_items(a: Tensor | Array, indices: Tensor | Mask, axis: int | None = None) -> Tensor:
    """Models `np.take`, which casts floats and truth values to integers."""
    places = indices.tensor if isinstance(indices, Mask) else indices
    if axis is None:
        a = a.ravel() if isinstance(a, np.ndarray) else ravel(a)
    before: Index = (slice(None),) * normalize_axis_index(axis or 0, a.ndim)
    index: Index = (*before, places.map(formulas.truncated))
    return table_item(a, index) if isinstance(a, np.ndarray) else get_item(a, index)


def _is_a_table(a: Array, index: Index) -> bool:
    """Tells whether a constant array is read as a table, and not by picking among its nodes.

    Release 0.2 picked from the small arrays that a rule makes, and those rules keep their graphs.
    """
    if any(isinstance(entry, Mask) for entry in index):
        return False
    size = current_path().size
    is_long = any(length > _LONGEST_PICKED and length != size for length in a.shape)
    nodes = [node for entry in index if isinstance(entry, Tensor) for node in entry.nodes]
    return is_long or current_path().explorer.has_outer_tables or any(map(reads_a_count, nodes))


def set_item(a: Tensor, index: Index, value: Tensor) -> Tensor:
    """Returns what `a` holds after `a[index] = value`."""
    if _is_diagonal(index, a):
        return fill_diagonal(a, value)
    value = fitted(value, get_item(a, index))
    if mask := _mask_in(index, a):
        return by_element(formulas.where, mask, value.unmasked, a)
    parts, new_axes = _parts(a, index)
    for axis in reversed(new_axes):
        value = take(value, axis, 0)
    value = expanded(value, [axis for axis, part in enumerate(parts) if isinstance(part, Node)])
    return _written(a, parts, value)


def _written(a: Tensor, parts: list[Places], value: Tensor) -> Tensor:
    """Returns `a` with `value` in the places that `parts` has for each axis."""
    for axis, part in enumerate(parts):
        if isinstance(part, list):
            if len(part) > MOST_SINGLE_WRITES:
                raise Untraceable(
                    f"a write to over {MOST_SINGLE_WRITES} places cannot be compiled."
                )
            for k, place in enumerate(part):
                one = expanded(take(value, axis, k), [axis])
                a = _written(a, [*parts[:axis], place, *parts[axis + 1 :]], one)
            return a
    for axis, part in enumerate(parts):
        if isinstance(part, Node):
            value = by_element(formulas.where, _is_at(a, axis, part), value, a)
    return value


def _mask_in(index: Index, a: Tensor) -> Tensor | None:
    """Returns the mask that is the whole of an index, or None if the index has no mask."""
    masks = [entry.tensor for entry in index if isinstance(entry, Mask)]
    if masks and (len(index) > 1 or not a.ndim or masks[0].shape != a.shape):
        raise Untraceable("a mask compiles as the only index, with the shape of the array.")
    return masks[0] if masks else None


def _parts(a: Tensor | Array, index: Index) -> tuple[list[Places], list[int]]:
    """Returns what the index takes of each axis, and where the result has new axes."""
    arrays = [entry for entry in index if isinstance(entry, Tensor)]
    most_axes = 1 if len(arrays) == 1 else 0
    if any(array.ndim > most_axes for array in arrays):
        raise Untraceable("a list of places compiles beside slices alone.")
    entries = list(index) if ... in index else [*index, ...]
    unnamed = a.ndim - sum(entry is not None and entry is not ... for entry in entries)
    entries[entries.index(...) : entries.index(...) + 1] = [slice(None)] * unnamed

    parts: list[Places] = []
    new_axes: list[int] = []
    for entry in entries:
        if entry is None:
            new_axes.append(len(new_axes) + sum(not isinstance(part, Node) for part in parts))
        else:
            assert isinstance(entry, Tensor | slice)
            parts.append(_part(entry, a.shape[len(parts)], isinstance(a, np.ndarray)))
    return parts, new_axes


def _part(entry: Tensor | slice, length: int, of_table: bool) -> Places:
    """Returns what one entry of an index takes of an axis of this length."""
    if isinstance(entry, slice):
        places = range(length)[entry]
        if not places:
            raise Untraceable("an empty array cannot be compiled.")
        return None if places == range(length) else list(map(const, places))
    if not entry.ndim:
        return _place(entry.nodes[0], length, of_table)
    return [_place(take(entry, 0, k).nodes[0], length, of_table) for k in range(entry.shape[0])]


def _place(number: Node, length: int, of_table: bool) -> Node:
    """Returns the place from 0 that an integer stands for. A negative one counts back."""
    if number.op == "const":
        return const(range(length)[int(number.value)])
    known = bounds(number)
    if known.low < -length or known.high >= length or not known.is_finite:
        above, below = apply("le", const(-length), number), apply("lt", number, const(length))
        is_outside = formulas.logical_not(formulas.logical_and(above, below))
        if of_table or reads_a_count(number):
            index_error_if(is_outside, length)
        else:  # As in release 0.2, whose rules keep their graphs.
            gives_up_if(is_outside, "an index is out of range.")
    if known.low >= 0:
        return number
    return formulas.where(apply("lt", number, ZERO), apply("add", number, const(length)), number)


def _is_at(a: Tensor, axis: int, place: Node) -> Tensor:
    """Returns a tensor that is 1 at one place along an axis of `a`, and 0 at the others."""
    return by_element(formulas.equal, positions(a, axis), of_node(place))


def _pick(a: Tensor, axis: int, place: Node) -> Tensor:
    """Returns one place along an axis. The place may be known only while the rule runs."""
    if place.op == "const":
        return take(a, axis, int(place.value))
    return total(by_element(formulas.where, _is_at(a, axis, place), a, of_node(ZERO)), axis)
