"""Estimates the forms (M, y) of the measures from a stream's states or held-out steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import InputError
from offpolicy.measures.returns import Returns, returns_of
from offpolicy.tasks.streams.steps import PADDING, WIDEST_DENSE, are_indices, feature_fields
from offpolicy.tasks.streams.stream import Evaluation

# A direction of the scaled features that is this much weaker than the strongest is rounding.
_WEAKEST = 1e-12
_LARGEST_RETURN = 1e100
_MOST_ITERATIONS = 200
_DENSE_SHARE = 0.05  # With more of the features active, BLAS beats a sparse product.
_BLOCK = 4096  # Rows that are made dense at once.

Matrix = Any  # An array, a sparse array, or a product of two of those.
SampledForm = tuple[Matrix, Floats]


@dataclass(frozen=True, eq=False)
class MeasuringData:
    """Holds what a run of a stream is measured on. A part that no measure needs is None."""

    size: int  # The number of features.
    columns: Ints  # The features that the errors depend on. M has a column for each.
    states: Evaluation | None
    held_out: Array | None
    action_values: bool = False  # A step's own action is then given, so it needs no ratio.

    @cached_property
    def held_out_features(self) -> Matrix:
        """Returns X, which has a row for each held-out step."""
        assert self.held_out is not None
        return as_matrix(self.held_out[feature_fields(self.held_out.dtype)[0]], self.columns)

    @cached_property
    def second_moments(self) -> Floats:
        """Returns XᵀX. It is most of the work of two measures, which share it."""
        return _second_moments(self.held_out_features)

    @cached_property
    def returns(self) -> Returns:
        assert self.held_out is not None
        return returns_of(self.held_out, self.action_values)


def value_error(scale: Callable[[Floats], Floats], data: MeasuringData) -> SampledForm:
    """Returns the form of scale(μ) · (Xw − v) over the evaluation states."""
    assert data.states is not None
    by_state = scale(data.states.shares)
    x = as_matrix(data.states.features, data.columns)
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
    whiten = _inverse_root(data.second_moments / x.shape[0])
    return whiten @ to_dense(x.T @ change), whiten @ b


def return_error(data: MeasuringData) -> SampledForm:
    """Returns the form of (Xw − G) / √n, over the n held-out steps whose returns count.

    If the features are few enough, it has a row for each of them and one for the floor.
    """
    counts = data.returns.counts
    x, values = data.held_out_features[counts], data.returns.values[counts]
    if not len(values) or not np.abs(values).max() < _LARGEST_RETURN:
        raise InputError(
            "return_error: a run's held-out steps have no whole return, or their ratios overflow. "
            "Lower `gamma`, raise `steps`, or measure pbe."
        )
    scale = 1 / np.sqrt(len(values))
    if isinstance(x, np.ndarray):
        triangle = np.asarray(np.linalg.qr(np.column_stack([x, values]), mode="r"))
        return scale * triangle[:, :-1], scale * triangle[:, -1]
    if len(data.columns) > WIDEST_DENSE:
        return scale * x, scale * values
    left_out = data.held_out_features[~counts]  # These are few, and the counts are exact.
    moments = data.second_moments - _second_moments(left_out)
    whiten = _inverse_root(moments)
    projected = whiten @ (x.T @ values)
    residual = np.linalg.norm(x @ (whiten.T @ projected) - values)
    m = np.vstack([whiten @ moments, np.zeros(len(data.columns))])
    return scale * m, scale * np.append(projected, residual)


def lowest_error(form: SampledForm) -> float:
    """Returns the least ‖M·w − y‖ of any weights. For a sparse M, it is found by iteration."""
    m, y = form
    if isinstance(m, np.ndarray):
        units = np.linalg.norm(m, axis=0)
        m = m / np.where(units > 0, units, 1)
        return float(np.linalg.norm(m @ np.linalg.lstsq(m, y, _WEAKEST)[0] - y))
    from scipy.sparse.linalg import lsqr

    return float(np.linalg.norm(m @ lsqr(m, y, iter_lim=_MOST_ITERATIONS)[0] - y))


def weights(data: MeasuringData) -> SampledForm:
    """Returns the form of the weights themselves."""
    return as_matrix(data.columns[:, None], data.columns), np.zeros(data.size)


def to_dense(matrix: Matrix) -> Floats:
    """Returns any kind of M as a plain array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def _td_terms(data: MeasuringData) -> tuple[Matrix, Matrix, Floats]:
    """Returns X, the rows ρ(x − γx′)/n, and b. A is Xᵀ times those rows."""
    steps = data.held_out
    assert steps is not None
    x = data.held_out_features
    x_next = as_matrix(steps[feature_fields(steps.dtype)[1]], data.columns)
    rho = np.ones(len(steps)) if data.action_values else steps["pi"] / steps["b"]
    weight = rho / len(steps)
    change = _rows_scaled(weight, x) - _rows_scaled(weight * steps["gamma"], x_next)
    return x, change, x.T @ (weight * steps["reward"])


def as_matrix(features: Array, columns: Ints) -> Matrix:
    """Returns rows of features as a matrix, which is sparse if the active ones are listed."""
    if not are_indices(features):
        return np.ascontiguousarray(features)
    from scipy import sparse

    listed = features != PADDING
    place = np.zeros(columns[-1] + 1, np.int32)
    place[columns] = np.arange(len(columns))
    indices, starts = place[features[listed]], np.append(0, np.cumsum(listed.sum(axis=1)))
    return sparse.csr_array((np.ones(len(indices)), indices, starts), (len(features), len(columns)))


def _second_moments(x: Matrix) -> Floats:
    """Returns XᵀX, for a matrix from `as_matrix`."""
    rows, columns = x.shape
    if isinstance(x, np.ndarray) or x.nnz < _DENSE_SHARE * rows * columns:
        return to_dense(x.T @ x)
    moments = np.zeros((columns, columns))
    for first in range(0, rows, _BLOCK):
        # The features are 0 or 1, so single precision counts a block exactly.
        block = x[first : first + _BLOCK].astype(np.float32).toarray()
        moments += block.T @ block
    return moments


def _rows_scaled(scale: Floats, matrix: Matrix) -> Matrix:
    product = matrix * scale[:, None]
    return product if isinstance(product, np.ndarray) else product.tocsr()


def _inverse_root(c: Floats) -> Floats:
    """Returns W such that WᵀW is a generalised inverse of C, whatever its rank and its units."""
    units = np.sqrt(np.where(c.diagonal() > 0, c.diagonal(), 1))
    strengths, directions = np.linalg.eigh(c / np.outer(units, units))
    kept = strengths > _WEAKEST * strengths[-1]
    return (directions[:, kept] / np.sqrt(strengths[kept])).T / units
