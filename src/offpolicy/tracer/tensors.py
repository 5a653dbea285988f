"""Holds an array of any shape as nodes, which are only ever scalars, vectors or matrices.

Up to two *wide* axes, each as long as the features, lie inside the nodes. Along any other axis,
such as that of a batch, the nodes are *listed* one by one.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from offpolicy.common.arrays import Array
from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas
from offpolicy.tracer.graph import Node, apply, array, broadcast, const
from offpolicy.tracer.paths import current_path

_MOST_WIDE_AXES = 2
# Each element that is written alone costs a pass over the whole array.
MOST_SINGLE_WRITES = 256


@dataclass(frozen=True, eq=False)
class Tensor:
    """Holds an array as nodes. With a `mask` it stands for `array[mask]`, but holds all of it."""

    cells: Array  # Nodes whose rank is len(wide). It has a length of 1 along the wide axes.
    wide: tuple[int, ...] = ()  # The axes that lie inside the nodes.
    mask: "Tensor | None" = None

    @property
    def ndim(self) -> int:
        return int(self.cells.ndim)

    @property
    def shape(self) -> tuple[int, ...]:
        """Returns the shape of the array, with the wide axes at their full length."""
        if self.mask is not None:
            raise Untraceable("the length of a selection cannot be compiled. Use mask.sum().")
        size = current_path().size
        return tuple(size if k in self.wide else n for k, n in enumerate(self.cells.shape))

    @property
    def nodes(self) -> list[Node]:
        return list(self.cells.flat)

    @property
    def unmasked(self) -> "Tensor":
        return self if self.mask is None else replace(self, mask=None)

    def is_same(self, other: "Tensor") -> bool:
        """Tells whether two tensors have equal nodes in the same layout. Masks do not count."""
        layouts = [(t.wide, t.cells.shape, t.nodes) for t in (self, other)]
        return layouts[0] == layouts[1]

    def map(self, formula: Callable[[Node], Node]) -> "Tensor":
        """Returns the tensor with a formula applied to each of its nodes."""
        return replace(self, cells=_cells(map(formula, self.cells.flat), self.cells.shape))


def _cells(nodes: Iterable[Node], shape: tuple[int, ...]) -> Array:
    return np.fromiter(nodes, object).reshape(shape)


def of_node(node: Node) -> Tensor:
    """Returns the scalar, vector or matrix of one node as a tensor."""
    return Tensor(_cells([node], (1,) * node.rank), tuple(range(node.rank)))


def constant(values: Array) -> Tensor:
    """Returns a plain array as a tensor. Up to two axes as long as the features become wide."""
    if not values.ndim:
        return of_node(const(float(values)))
    if not values.size:
        raise Untraceable("an empty array cannot be compiled.")
    size, wide = current_path().size, wide_axes(values.shape)
    current_path().count_operations(values.size // size ** len(wide))
    blocks = np.moveaxis(values, wide, range(-len(wide), 0)).reshape(-1, *[size] * len(wide))
    return of_blocks(map(array, map(np.asarray, blocks)), values.shape)


def wide_axes(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the axes of a constant of this shape that lie inside its nodes."""
    size = current_path().size
    return tuple(k for k, n in enumerate(shape) if n == size)[-_MOST_WIDE_AXES:]


def of_blocks(nodes: Iterable[Node], shape: tuple[int, ...]) -> Tensor:
    """Returns a tensor of this shape, given a node for each place on the axes that are not wide."""
    wide = wide_axes(shape)
    return Tensor(_cells(nodes, tuple(1 if k in wide else n for k, n in enumerate(shape))), wide)


def positions(tensor: Tensor, axis: int) -> Tensor:
    """Returns 0, 1, 2, … along one axis, ready to be broadcast against the tensor."""
    numbers = constant(np.arange(tensor.shape[axis]))
    return expanded(numbers, [k for k in range(tensor.ndim) if k != axis])


def as_node(tensor: Tensor, rank: int) -> Node:
    """Returns the tensor broadcast to a scalar, a vector or a matrix of the state."""
    size = current_path().size
    if tensor.ndim > rank or not set(tensor.shape) <= {1, size}:
        raise Untraceable(f"an array of shape {tensor.shape} does not fit the {size} features.")
    tensor = _with_ndim(tensor, rank)
    for axis, count in enumerate(tensor.cells.shape):
        if count > MOST_SINGLE_WRITES:
            raise Untraceable(f"an array of over {MOST_SINGLE_WRITES} scalars cannot be compiled.")
        if count > 1:
            parts = [expanded(take(tensor, axis, k), [axis]) for k in range(count)]
            place, tensor = positions(tensor, axis), parts[0]
            for k, part in enumerate(parts[1:], 1):
                is_here = by_element(formulas.equal, place, of_node(const(k)))
                tensor = by_element(formulas.where, is_here, part, tensor)
    return broadcast(_placed(tensor, tuple(range(rank))).item(), rank)


def by_element(formula: Callable[..., Node], *tensors: Tensor) -> Tensor:
    """Applies a formula to tensors that are broadcast against each other, as in NumPy."""
    ndim = max(tensor.ndim for tensor in tensors)
    mask = _common_mask(tensors)
    if mask is not None:
        tensors = tuple(tensor.unmasked for tensor in tensors)
    if len({tensor.shape for tensor in tensors} - {()}) > 1:
        np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    tensors = tuple(_with_ndim(tensor, ndim) for tensor in tensors)
    for axis in range(ndim):
        if any(tensor.cells.shape[axis] > 1 for tensor in tensors):
            tensors = tuple(listed(tensor, axis) for tensor in tensors)
    wide = tuple(sorted({axis for tensor in tensors for axis in tensor.wide}))
    if len(wide) > _MOST_WIDE_AXES:
        raise Untraceable("an array with three axes of features cannot be compiled.")
    together = np.broadcast(*(_placed(tensor, wide) for tensor in tensors))
    current_path().count_operations(together.size)
    nodes = (broadcast(formula(*elements), len(wide)) for elements in together)
    return Tensor(_cells(nodes, together.shape), wide, mask)


def _common_mask(tensors: Sequence[Tensor]) -> Tensor | None:
    """Returns the mask that all arrays among the tensors have, or None if none has one."""
    masks = [tensor.mask for tensor in tensors if tensor.ndim]
    first = next((mask for mask in masks if mask is not None), None)
    if first is not None and not all(mask is not None and mask.is_same(first) for mask in masks):
        raise Untraceable("a selection compiles beside scalars and selections by the same mask.")
    return first


def _placed(tensor: Tensor, wide: tuple[int, ...]) -> Array:
    """Returns a tensor's cells, in a form that broadcasts among nodes with these wide axes."""
    if len(wide) == 2 and tensor.wide == wide[:1]:
        return tensor.map(lambda node: apply("column", node)).cells
    return tensor.cells


def _with_ndim(tensor: Tensor, ndim: int) -> Tensor:
    """Adds leading axes of length 1 until there are `ndim`, as broadcasting does."""
    return expanded(tensor, range(ndim - tensor.ndim)) if tensor.ndim < ndim else tensor


def fitted(value: Tensor, target: Tensor) -> Tensor:
    """Returns the value broadcast to the target's shape."""
    result = by_element(lambda node, _: node, value, target)
    if result.unmasked.shape != target.unmasked.shape:
        raise Untraceable(f"an array of shape {value.shape} does not fit {target.shape}.")
    return result


def expanded(tensor: Tensor, new_axes: Iterable[int]) -> Tensor:
    """Adds axes of length 1, at these places in the result."""
    new = list(new_axes)
    old = [k for k in range(tensor.ndim + len(new)) if k not in new]
    lengths = dict(zip(old, tensor.cells.shape, strict=True))
    shape = [lengths.get(k, 1) for k in range(len(old) + len(new))]
    return Tensor(tensor.cells.reshape(shape), tuple(old[k] for k in tensor.wide))


def transposed(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """Returns the tensor with its axes in this order, as `np.transpose` does."""
    wide = [list(axes).index(axis) for axis in tensor.wide]
    moved = Tensor(tensor.cells.transpose(axes), tuple(sorted(wide)))
    return moved if wide == sorted(wide) else moved.map(_transpose)


def _transpose(matrix: Node) -> Node:
    return matrix.args[0] if matrix.op == "transpose" else apply("transpose", matrix)


def _without_axis(tensor: Tensor, axis: int, cells: Array) -> Tensor:
    """Returns `cells` as a tensor like the one given, less an axis that has length 1 in them."""
    return Tensor(cells.squeeze(axis), tuple(k - (k > axis) for k in tensor.wide if k != axis))


def take(tensor: Tensor, axis: int, k: int) -> Tensor:
    """Returns place k along an axis, without that axis."""
    if axis not in tensor.wide:
        return _without_axis(tensor, axis, tensor.cells.take([k], axis))
    if axis != tensor.wide[0]:
        tensor = tensor.map(_transpose)
    return _without_axis(tensor, axis, tensor.map(lambda node: _element(node, k)).cells)


def _element(node: Node, k: int) -> Node:
    """Returns element k of a vector, or row k of a matrix."""
    if node.op == "const":
        return const(float(node.value), node.rank - 1)
    if isinstance(node.value, bytes):
        values = np.frombuffer(node.value).reshape((current_path().size,) * node.rank)
        return array(np.asarray(values[k]))
    return Node("element", (node,), node.rank - 1, k)


def listed(tensor: Tensor, axis: int) -> Tensor:
    """Returns an equal tensor in which this axis is listed, and no longer wide."""
    if axis not in tensor.wide:
        return tensor
    return stack([take(tensor, axis, k) for k in range(current_path().size)], axis)


def stack(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Joins tensors of one shape along a new axis, as `np.stack` does."""
    if len({tensor.shape for tensor in tensors}) != 1:
        raise Untraceable("only arrays of one shape can be stacked.")
    current_path().count_operations(len(tensors))
    for k in range(tensors[0].ndim):
        if any(k not in tensor.wide for tensor in tensors):
            tensors = [listed(tensor, k) for tensor in tensors]
    parts = [expanded(tensor, [axis]) for tensor in tensors]
    return Tensor(np.concatenate([part.cells for part in parts], axis), parts[0].wide)


def reduced(
    tensor: Tensor, axis: int, of_wide: Callable[[Node], Node] | None, combine: str
) -> Tensor:
    """Reduces along an axis, as a sum does.

    `of_wide` reduces the last axis inside a node. Failing that, the operation `combine` joins the
    elements two at a time.
    """
    if axis in tensor.wide and of_wide:
        if axis != tensor.wide[-1]:
            tensor = tensor.map(_transpose)
        return _without_axis(tensor, axis, tensor.map(of_wide).cells)
    parts = [take(tensor, axis, k) for k in range(tensor.shape[axis])]
    return reduce(lambda a, b: by_element(formulas.binary(combine), a, b), parts)
