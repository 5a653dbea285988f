"""Reads a constant table at places that are known only while the rule runs.

The table never becomes nodes. An `entry` node holds it whole, so a read costs the same at any size.
"""

import math

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.blame import Untraceable
from offpolicy.tracer.graph import ConstantTable, Node, apply, const
from offpolicy.tracer.stops import LARGEST_EXACT_INTEGER
from offpolicy.tracer.tensors import Tensor, constant, of_blocks, stack, wide_axes

# What an index takes of an axis: one place, several, or else all of it.
Places = Node | list[Node] | None


def read_table(values: Array, parts: list[Places]) -> Tensor:
    """Returns what a table has at these places, of which there is an item for each axis."""
    for axis, part in enumerate(parts):
        if isinstance(part, list) and any(place.op != "const" for place in part):
            reads = [read_table(values, [*parts[:axis], one, *parts[axis + 1 :]]) for one in part]
            return stack(reads, sum(not isinstance(other, Node) for other in parts[:axis]))

    # NumPy takes the places that are known now. The axes of the others are moved to the front.
    places: list[Node] = []
    axis = 0
    for part in parts:
        if isinstance(part, Node) and part.op == "const":
            values = np.asarray(values.take(int(part.value), axis))
            continue
        if isinstance(part, Node):
            values = np.moveaxis(values, axis, len(places))
            places.append(part)
        elif part is not None:
            values = values.take([int(place.value) for place in part], axis)
        axis += 1
    return _entries(values, places) if places else constant(values.astype(float))


def _entries(values: Array, places: list[Node]) -> Tensor:
    """Returns `values[*places]`."""
    if not values.size:
        raise Untraceable("an empty array cannot be compiled.")
    if values.dtype.kind in "iu" and abs(values.astype(float)).max() >= LARGEST_EXACT_INTEGER:
        raise Untraceable("a table with a whole number past 2⁵³ cannot be compiled. Use floats.")
    row_number = places[0]
    for length, place in zip(values.shape[1:], places[1:], strict=False):
        row_number = apply("add", apply("mul", row_number, const(length)), place)

    # The wide axes go last, so that the elements of each node lie together.
    shape = values.shape[len(places) :]
    wide = wide_axes(shape)
    table = ConstantTable(
        np.moveaxis(values, [len(places) + k for k in wide], range(-len(wide), 0))
    )
    row_length, block = math.prod(shape), math.prod(shape[k] for k in wide)
    first = apply("mul", row_number, const(row_length)) if row_length > 1 else row_number
    starts = (apply("add", first, const(k)) if k else first for k in range(0, row_length, block))
    return of_blocks((Node("entry", (start,), len(wide), table) for start in starts), shape)
