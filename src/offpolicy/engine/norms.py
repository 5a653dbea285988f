"""The error ‖M·w − y‖: M and y, packed in the form that is cheapest to evaluate."""

from dataclasses import dataclass

import numpy as np

from offpolicy.arrays import Floats, Ints

# Rows of a dense factor that share each load of a weight.
_BLOCK = 8


@dataclass(frozen=True)
class Shape:
    """What the code depends on. With a `block`, loops over sparse rows; else a triangle."""

    columns: int = 0
    gathered: bool = False  # The triangle covers some of the weights, which `indices` lists.
    block: int = 0


@dataclass(frozen=True)
class Norm:
    shape: Shape
    indices: Ints
    numbers: Floats

    @property
    def operations(self) -> int:
        return len(self.numbers) * (2 if self.shape.block == 1 else 1)


def _factor(m: Floats, y: Floats) -> Floats:
    """Square, triangular R with ‖R·(w, 1)‖ = ‖M·w − y‖. It exists whatever the rank of M."""
    stacked = np.column_stack([m, -y])
    factor = np.zeros((stacked.shape[1], stacked.shape[1]))
    if len(stacked):
        factor[: len(stacked)] = np.linalg.qr(stacked, mode="r")
    return factor


def pack(forms: list[tuple[Floats, Floats]], unroll: bool) -> list[Norm]:
    """A norm for each target's (M, y), all of one shape so that one kernel serves them."""
    used = [np.any(m != 0, axis=0) for m, _ in forms]
    size, columns = len(used[0]), max(1, *(int(mask.sum()) for mask in used))
    if not unroll:
        sparse = 4 * max(np.count_nonzero(m) for m, _ in forms) < size * size
        if sparse:
            return [_rows(np.column_stack([m, -y]), 1) for m, y in forms]
        return [_rows(_factor(m, y), _BLOCK) for m, y in forms]
    shape = Shape(columns, gathered=True) if 4 * columns <= 3 * size else Shape(size)
    norms = []
    for (m, y), mask in zip(forms, used, strict=True):
        chosen = np.sort(np.argsort(~mask, kind="stable")[: shape.columns])
        factor = _factor(m[:, chosen], y)
        factor[-1, -1] **= 2
        norms.append(Norm(shape, chosen, factor[np.triu_indices(len(factor))]))
    return norms


def _rows(matrix: Floats, block: int) -> Norm:
    """Indices: the count of blocks, then each one's length and columns. Numbers follow suit."""
    matrix = matrix[np.any(matrix != 0, axis=1)]
    matrix = np.vstack([matrix, np.zeros((-len(matrix) % block, matrix.shape[1]))])
    indices, numbers = [np.array([len(matrix) // block])], [np.zeros(0)]
    for rows in matrix.reshape(-1, block, matrix.shape[1]):
        columns = np.flatnonzero(np.any(rows[:, :-1] != 0, axis=0))
        indices += [np.array([len(columns)]), columns]
        numbers += [rows[:, -1], rows[:, columns].T.ravel()]
    return Norm(Shape(block=block), np.concatenate(indices), np.concatenate(numbers))
