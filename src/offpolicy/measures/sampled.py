"""A stream's measures, each a norm of M·w − y as a finite task's is.

Some compare with the values of the evaluation states. The others are estimated on held-out steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.measures.exact import norm_of
from offpolicy.tasks.streams.steps import NONE, WIDEST_DENSE, are_listed, feature_fields
from offpolicy.tasks.streams.stream import Evaluation

NEED_VALUES = ("ve", "uniform_ve", "mae")
NEED_HELD_OUT = ("pbe", "neu")
# A direction of the scaled features that is this much weaker than the strongest is rounding.
_WEAKEST = 1e-12
_MOST_DENSE_NUMBERS = 10**8
Matrix = Any  # An array, a sparse array, or a product of two of those.


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The measures of one run, over the features that they depend on."""

    measures: tuple[str, ...]
    columns: Ints
    forms: list[tuple[Matrix, Floats]]

    def errors(self, weights: Floats) -> Floats:
        """Measure × row, for rows of the weights of `columns`."""
        pairs = zip(self.measures, self.forms, strict=True)
        return np.array([norm_of(measure, form, weights) for measure, form in pairs])

    def dense_forms(self, size: int) -> list[tuple[Floats, Floats]]:
        """Over all the features."""
        forms = []
        for m, y in self.forms:
            if len(y) * size > _MOST_DENSE_NUMBERS:
                raise InputError(
                    f"trajectory: a measure would be a matrix of {len(y):,} × {size:,} numbers, "
                    f"past the limit of {_MOST_DENSE_NUMBERS:,}. Use fewer features."
                )
            full = np.zeros((len(y), size))
            full[:, self.columns] = _dense(m)
            forms.append((full, y))
        return forms


def yardstick(
    measures: tuple[str, ...], size: int, states: Evaluation | None, held_out: Array | None
) -> Yardstick:
    read = [] if states is None else [states.features]
    read += [] if held_out is None else [held_out[name] for name in feature_fields(held_out.dtype)]
    columns = np.arange(size)
    if "weight_norm" not in measures and are_listed(read[0]):
        used = np.zeros(size + 1, bool)  # NONE points at the extra one.
        for features in read:
            used[features] = True
        columns = np.union1d(0, np.flatnonzero(used[:-1]))

    def form(measure: str) -> tuple[Matrix, Floats]:
        if measure in NEED_VALUES:
            assert states is not None
            return _against_values(measure, states, columns)
        if measure in NEED_HELD_OUT:
            assert held_out is not None
            return _on_held_out(measure, held_out, columns, size)
        return _matrix(columns[:, None], columns), np.zeros(size)

    return Yardstick(measures, columns, list(map(form, measures)))


def _matrix(features: Array, columns: Ints) -> Matrix:
    if not are_listed(features):
        return np.ascontiguousarray(features)
    from scipy import sparse

    listed = features != NONE
    place = np.zeros(columns[-1] + 1, np.int32)
    place[columns] = np.arange(len(columns))
    indices, starts = place[features[listed]], np.append(0, np.cumsum(listed.sum(axis=1)))
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(features), len(columns)))


def _dense(matrix: Matrix) -> Floats:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def _scaled(scale: Floats, matrix: Matrix) -> Matrix:
    product = matrix * scale[:, None]
    return product if isinstance(product, np.ndarray) else product.tocsr()


def _against_values(measure: str, states: Evaluation, columns: Ints) -> tuple[Matrix, Floats]:
    counted = states.weights > 0
    scale = {
        "ve": np.sqrt(states.shares),
        "uniform_ve": counted / np.sqrt(counted.sum()),
        "mae": states.shares,
    }[measure]
    return _scaled(scale, _matrix(states.features, columns)), scale * states.values


def _on_held_out(measure: str, steps: Array, columns: Ints, size: int) -> tuple[Matrix, Floats]:
    """The expected update is b − Aw, the mean of ρδx. √PBE weights it by the mean of xxᵀ."""
    x, x_next = (_matrix(steps[name], columns) for name in feature_fields(steps.dtype))
    share = steps["pi"] / steps["b"] / len(steps)
    change = _scaled(share, x) - _scaled(share * steps["gamma"], x_next)
    b = x.T @ (share * steps["reward"])
    if size > WIDEST_DENSE:
        from scipy.sparse.linalg import aslinearoperator

        assert measure == "neu"
        return aslinearoperator(x.T) @ aslinearoperator(change), b  # A itself would be large.
    a = _dense(x.T @ change)
    if measure == "neu":
        return a, b
    whiten = _inverse_root(_dense(x.T @ x) / len(steps))
    return whiten @ a, whiten @ b


def _inverse_root(c: Floats) -> Floats:
    """W with WᵀW a generalised inverse of C, whatever its rank and the features' units."""
    units = np.sqrt(np.where(c.diagonal() > 0, c.diagonal(), 1))
    strengths, directions = np.linalg.eigh(c / np.outer(units, units))
    kept = strengths > _WEAKEST * strengths[-1]
    return (directions[:, kept] / np.sqrt(strengths[kept])).T / units
