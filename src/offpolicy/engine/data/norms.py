"""Packs the M and y of an error ‖M·w − y‖ in the form that is cheapest for a kernel to evaluate.

R is the triangular factor of [M | −y]. Every array here has a leading axis of runs.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from offpolicy.common.arrays import Floats, Ints
from offpolicy.measures.catalogue import Measure
from offpolicy.measures.exact import Centring, Form

# Rows of a wide triangle that share each load of a weight.
BLOCK = 8


@dataclass(frozen=True)
class NormShape:
    """Says how a norm is packed, which is all that its code depends on.

    triangle: R, over all `columns` weights, with code written out for each entry.
    gathered: R, over only the `columns` weights that M reads. The indices say which.
    blocks:   R in blocks of rows, each with its constants and then its columns from the diagonal.
    full:     M itself in such blocks, with all its columns. It gives the same bits as sparse.
    sparse:   M itself, each row with its constant and `columns` entries. The first index counts
              the rows, and the others are the entries' columns.
    absolute: As sparse, for the sum of absolute values in place of the Euclidean norm.
    """

    form: Literal["triangle", "gathered", "blocks", "full", "sparse", "absolute"]
    columns: int
    variable: str = "w"  # Any other is a scalar, which takes the place of the weights.
    # For a sparse or absolute form of centred values, the number of weights, and otherwise 0. The
    # `mean` of its `Centring` then comes first, and each row has its −`scale` after its entries.
    centred: int = 0


def shapes(forms: list[Form], unroll: bool, measure: Measure) -> list[NormShape]:
    """Returns the cheapest shape for each run. It fits every target's form, so one kernel does."""
    order = measure.norm
    size, rows = forms[0][0].shape[2], max(m.shape[1] for m, _ in forms)

    def by_columns_used(count: int) -> NormShape:
        return (
            NormShape("gathered", count) if 4 * count <= 3 * size else NormShape("triangle", size)
        )

    def by_longest_row(count: int) -> NormShape:
        if order == 1:
            return NormShape("absolute", count, measure.variable)
        # A sparse entry costs about two dense ones, and the triangle has size² / 2 of those.
        is_sparse = 4 * count * rows < size * size
        return NormShape("sparse", count) if is_sparse else NormShape("blocks", size)

    if unroll and order == 2:
        choose, counts = by_columns_used, [np.any(m, axis=1).sum(axis=1) for m, _ in forms]
    else:
        choose = by_longest_row
        counts = [np.count_nonzero(m, axis=2).max(axis=1, initial=0) for m, _ in forms]
    by_run = np.max(counts, axis=0, initial=1).tolist()
    chosen = {count: choose(count) for count in set(by_run)}
    found = [chosen[count] for count in by_run]
    if unroll or order == 1:
        return found
    # The zeros of long rows cost less than their indices. They change no sum, unless they meet a
    # weight that is not finite and that the sparse form would not have read.
    reads_all = np.all([np.any(m, axis=1).all(axis=1) for m, _ in forms], axis=0)
    for run, shape in enumerate(found):
        if shape.form == "sparse" and 2 * shape.columns >= size and reads_all[run]:
            found[run] = NormShape("full", size)
    return found


def centred_shapes(
    usual: list[NormShape], uncentred: list[Form], measure: Measure
) -> list[NormShape]:
    """Returns each run's usual shape, or else a centred one if its `uncentred` forms are sparse."""
    size = uncentred[0][0].shape[2]
    return [
        replace(apart, centred=size) if apart.form in ("sparse", "absolute") else shape
        for shape, apart in zip(usual, shapes(uncentred, False, measure), strict=True)
    ]


def pack_centred(centring: Centring, y: Floats, shape: NormShape) -> tuple[Ints, Floats]:
    """Returns what `pack` does, for a centred shape."""
    indices, rows = _sparse(centring.uncentred, y, shape.columns)
    rows = np.dstack([rows, np.broadcast_to(-centring.scale, y.shape)])
    return indices, np.hstack([centring.mean, rows.reshape(len(y), -1)])


def pack(m: Floats, y: Floats, shape: NormShape) -> tuple[Ints, Floats]:
    """Returns the indices and the numbers that the kernel reads, with a row for each run.

    A run has as many numbers as its error takes multiply-adds.
    """
    if shape.form == "blocks":
        indices, numbers = _blocks(_factor(m, y)[:, : max(m.shape[1], 1)], is_triangle=True)
    elif shape.form == "full":
        indices, numbers = _blocks(np.dstack([m, -y]), is_triangle=False)
    elif shape.form in ("sparse", "absolute"):
        indices, numbers = _sparse(m, y, shape.columns)
    else:
        indices, numbers = _triangle(m, y, shape.columns)
    indices, numbers = np.ascontiguousarray(indices), np.ascontiguousarray(numbers)
    return indices.reshape(len(m), -1), numbers.reshape(len(m), -1)


def _factor(m: Floats, y: Floats) -> Floats:
    """Returns the square, triangular R with ‖R·(w, 1)‖ = ‖M·w − y‖, whatever the rank of M."""
    runs, rows, size = m.shape
    factor = np.zeros((runs, size + 1, size + 1))
    if rows:
        factor[:, :rows] = np.linalg.qr(np.dstack([m, -y]), mode="r")
    return factor


def _triangle(m: Floats, y: Floats, width: int) -> tuple[Ints, Floats]:
    """Returns `width` columns that include all that M uses, and the triangle of R over those."""
    chosen = np.sort(np.argsort(~np.any(m, axis=1), kind="stable")[:, :width])
    factor = _factor(np.take_along_axis(m, chosen[:, np.newaxis], axis=2), y)
    factor[:, -1, -1] **= 2
    return chosen, factor[:, *np.triu_indices(width + 1)]


def _sparse(m: Floats, y: Floats, width: int) -> tuple[Ints, Floats]:
    """Returns each row's non-zero columns, and its constant followed by their entries."""
    runs, rows, _ = m.shape
    columns = np.argsort(m == 0, kind="stable")[..., :width]
    numbers = np.dstack([-y, np.take_along_axis(m, columns, axis=2)])
    return np.column_stack([np.full(runs, rows), columns.reshape(runs, -1)]), numbers


def _blocks(matrix: Floats, is_triangle: bool) -> tuple[Ints, Floats]:
    """Returns the number of blocks, and R or [M | −y] block by block."""
    matrix = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % BLOCK), (0, 0)))
    blocks = []
    for first in range(0, matrix.shape[1], BLOCK):
        rows = matrix[:, first : first + BLOCK]
        first_column = first if is_triangle else 0
        blocks.append(np.dstack([rows[..., -1], rows[..., first_column:-1]]).mT)
    return np.full(len(matrix), len(blocks)), np.hstack(blocks)
