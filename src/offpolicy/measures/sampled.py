"""Estimates the forms (M, y) of the measures from a stream's states or held-out steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.tasks.streams.steps import PADDING, WIDEST_DENSE, are_indices, feature_fields
from offpolicy.tasks.streams.stream import Evaluation

# A direction of the scaled features that is this much weaker than the strongest is rounding.
_WEAKEST = 1e-12

Matrix = Any  # An array, a sparse array, or a product of two of those.
SampledForm = tuple[Matrix, Floats]


@dataclass(frozen=True, eq=False)
class MeasuringData:
    """Holds what a run of a stream is measured on. A part that no measure needs is None."""

    size: int  # The number of features.
    columns: Ints  # The features that the errors depend on. M has a column for each.
    states: Evaluation | None
    held_out: Array | None


def value_error(scale: Callable[[Floats], Floats], data: MeasuringData) -> SampledForm:
    """Returns the form of scale(μ) · (Xw − v) over the evaluation states."""
    assert data.states is not None
    by_state = scale(data.states.shares)
    x = _as_matrix(data.states.features, data.columns)
    return _rows_scaled(by_state, x), by_state * data.states.values


def expected_update(data: MeasuringData) -> SampledForm:
    """Returns the form of Aw − b, the mean of −ρδx over the held-out steps."""
    x, change, b = _td_terms(data)
    if data.size > WIDEST_DENSE:
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(x.T) @ aslinearoperator(change), b  # A itself would be large.
    return to_dense(x.T @ change), b


def projected_bellman_error(data: MeasuringData) -> SampledForm:
    """Returns the form of C^(−1/2)·(Aw − b), where C is the mean of xxᵀ."""
    x, change, b = _td_terms(data)
    whiten = _inverse_root(to_dense(x.T @ x) / x.shape[0])
    return whiten @ to_dense(x.T @ change), whiten @ b


def weights(data: MeasuringData) -> SampledForm:
    """Returns the form of the weights themselves."""
    return _as_matrix(data.columns[:, None], data.columns), np.zeros(data.size)


def to_dense(matrix: Matrix) -> Floats:
    """Returns any kind of M as a plain array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def _td_terms(data: MeasuringData) -> tuple[Matrix, Matrix, Floats]:
    """Returns X, the rows ρ(x − γx′)/n, and b. A is Xᵀ times those rows."""
    steps = data.held_out
    assert steps is not None
    x, x_next = (_as_matrix(steps[name], data.columns) for name in feature_fields(steps.dtype))
    weight = steps["pi"] / steps["b"] / len(steps)
    change = _rows_scaled(weight, x) - _rows_scaled(weight * steps["gamma"], x_next)
    return x, change, x.T @ (weight * steps["reward"])


def _as_matrix(features: Array, columns: Ints) -> Matrix:
    """Returns rows of features as a matrix, which is sparse if the active ones are listed."""
    if not are_indices(features):
        return np.ascontiguousarray(features)
    from scipy import sparse

    listed = features != PADDING
    place = np.zeros(columns[-1] + 1, np.int32)
    place[columns] = np.arange(len(columns))
    indices, starts = place[features[listed]], np.append(0, np.cumsum(listed.sum(axis=1)))
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(features), len(columns)))


def _rows_scaled(scale: Floats, matrix: Matrix) -> Matrix:
    product = matrix * scale[:, None]
    return product if isinstance(product, np.ndarray) else product.tocsr()


def _inverse_root(c: Floats) -> Floats:
    """Returns W such that WᵀW is a generalised inverse of C, whatever its rank and its units."""
    units = np.sqrt(np.where(c.diagonal() > 0, c.diagonal(), 1))
    strengths, directions = np.linalg.eigh(c / np.outer(units, units))
    kept = strengths > _WEAKEST * strengths[-1]
    return (directions[:, kept] / np.sqrt(strengths[kept])).T / units
