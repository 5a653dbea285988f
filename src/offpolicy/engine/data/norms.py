"""The error ‖M·w − y‖: M and y, packed in the form that is cheapest to evaluate.

Every array here has a leading axis of runs.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from offpolicy.common.arrays import Floats, Ints

# Rows of a wide triangle that share each load of a weight.
BLOCK = 8
Form = tuple[Floats, Floats]  # M and y.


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
    indices: Ints
    numbers: Floats  # For each run, as many as the multiply-adds that it takes.


def shapes(forms: list[Form], unroll: bool, order: int) -> list[Shape]:
    """For each run, one shape for all the targets' forms, so that one kernel serves them."""
    size, rows = forms[0][0].shape[2], max(m.shape[1] for m, _ in forms)

    def by_columns_used(count: int) -> Shape:
        return Shape("gathered", count) if 4 * count <= 3 * size else Shape("triangle", size)

    def by_longest_row(count: int) -> Shape:
        if order == 1:
            return Shape("absolute", count)
        # A sparse entry costs about two dense ones, and the triangle has size² / 2 of those.
        is_sparse = 4 * count * rows < size * size
        return Shape("sparse", count) if is_sparse else Shape("blocks", size)

    if unroll and order == 2:
        choose, counts = by_columns_used, [np.any(m, axis=1).sum(axis=1) for m, _ in forms]
    else:
        choose = by_longest_row
        counts = [np.count_nonzero(m, axis=2).max(axis=1, initial=0) for m, _ in forms]
    by_run = np.max(counts, axis=0, initial=1).tolist()
    chosen = {count: choose(count) for count in set(by_run)}
    return [chosen[count] for count in by_run]


def pack(m: Floats, y: Floats, shape: Shape) -> Norm:
    packers = {"blocks": _blocks, "sparse": _sparse, "absolute": _sparse}
    indices, numbers = packers.get(shape.form, _triangle)(m, y, shape)
    return Norm(*(np.ascontiguousarray(a).reshape(len(m), -1) for a in (indices, numbers)))


def _factor(m: Floats, y: Floats) -> Floats:
    """Square, triangular R with ‖R·(w, 1)‖ = ‖M·w − y‖. It exists whatever the rank of M."""
    runs, rows, size = m.shape
    factor = np.zeros((runs, size + 1, size + 1))
    if rows:
        factor[:, :rows] = np.linalg.qr(np.dstack([m, -y]), mode="r")
    return factor


def _triangle(m: Floats, y: Floats, shape: Shape) -> tuple[Ints, Floats]:
    chosen = np.sort(np.argsort(~np.any(m, axis=1), kind="stable")[:, : shape.columns])
    factor = _factor(np.take_along_axis(m, chosen[:, np.newaxis], axis=2), y)
    factor[:, -1, -1] **= 2
    return chosen, factor[:, *np.triu_indices(shape.columns + 1)]


def _sparse(m: Floats, y: Floats, shape: Shape) -> tuple[Ints, Floats]:
    runs, rows, _ = m.shape
    columns = np.argsort(m == 0, kind="stable")[..., : shape.columns]
    numbers = np.dstack([-y, np.take_along_axis(m, columns, axis=2)])
    return np.column_stack([np.full(runs, rows), columns.reshape(runs, -1)]), numbers


def _blocks(m: Floats, y: Floats, _: Shape) -> tuple[Ints, Floats]:
    factor = _factor(m, y)[:, : max(m.shape[1], 1)]
    factor = np.pad(factor, ((0, 0), (0, -factor.shape[1] % BLOCK), (0, 0)))
    parts = [
        np.dstack([rows[..., -1], rows[..., first:-1]]).mT
        for first in range(0, factor.shape[1], BLOCK)
        for rows in [factor[:, first : first + BLOCK]]
    ]
    return np.full(len(m), len(parts)), np.hstack(parts)
