"""The error ‖M·w − y‖: M and y, packed in the form that is cheapest to evaluate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from offpolicy.common.arrays import Floats, Ints

# Rows of a wide triangle that share each load of a weight.
BLOCK = 8


@dataclass(frozen=True)
class Shape:
    """What the code depends on.

    triangle: R over the first `columns` weights, written out; gathered: over those in `indices`.
    blocks:   R in blocks of rows, each with its constants and then its columns from the diagonal.
    sparse:   M itself, each row with its constant and `columns` entries. indices[0] counts rows.
    absolute: the same, for the sum of absolute values in place of the Euclidean norm.
    """

    form: Literal["triangle", "gathered", "blocks", "sparse", "absolute"]
    columns: int


@dataclass(frozen=True)
class Norm:
    shape: Shape
    indices: Ints
    numbers: Floats  # As many as the multiply-adds that it takes.


def _factor(m: Floats, y: Floats) -> Floats:
    """Square, triangular R with ‖R·(w, 1)‖ = ‖M·w − y‖. It exists whatever the rank of M."""
    stacked = np.column_stack([m, -y])
    factor = np.zeros((stacked.shape[1], stacked.shape[1]))
    if len(stacked):
        factor[: len(stacked)] = np.linalg.qr(stacked, mode="r")
    return factor


def pack(forms: list[tuple[Floats, Floats]], unroll: bool, order: int = 2) -> list[Norm]:
    """A norm for each target's (M, y), all of one shape so that one kernel serves them."""
    size = forms[0][0].shape[1]
    if unroll and order == 2:
        used = max(1, *(int(np.any(m != 0, axis=0).sum()) for m, _ in forms))
        shape = Shape("gathered", used) if 4 * used <= 3 * size else Shape("triangle", size)
        return [_triangle(m, y, shape) for m, y in forms]
    longest = max(int(np.count_nonzero(m, axis=1).max(initial=1)) for m, _ in forms)
    # A sparse entry costs about two dense ones, and the triangle has size² / 2 of those.
    if order == 1 or 4 * longest * max(len(m) for m, _ in forms) < size * size:
        shape = Shape("absolute" if order == 1 else "sparse", longest)
        return [_sparse(m, y, shape) for m, y in forms]
    return [_blocks(m, y) for m, y in forms]


def _triangle(m: Floats, y: Floats, shape: Shape) -> Norm:
    chosen = np.sort(np.argsort(np.all(m == 0, axis=0), kind="stable")[: shape.columns])
    factor = _factor(m[:, chosen], y)
    factor[-1, -1] **= 2
    return Norm(shape, chosen, factor[np.triu_indices(len(factor))])


def _sparse(m: Floats, y: Floats, shape: Shape) -> Norm:
    columns = np.argsort(m == 0, axis=1, kind="stable")[:, : shape.columns]
    numbers = np.column_stack([-y, np.take_along_axis(m, columns, axis=1)])
    return Norm(shape, np.append(len(m), columns), numbers.ravel())


def _blocks(m: Floats, y: Floats) -> Norm:
    factor = _factor(m, y)[: max(len(m), 1)]
    factor = np.pad(factor, ((0, -len(factor) % BLOCK), (0, 0)))
    parts = [
        np.column_stack([rows[:, -1], rows[:, first:-1]]).T.ravel()
        for first in range(0, len(factor), BLOCK)
        for rows in [factor[first : first + BLOCK]]
    ]
    return Norm(Shape("blocks", m.shape[1]), np.array([len(parts)]), np.concatenate(parts))
