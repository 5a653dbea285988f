"""Solves the MDP for the weights that a built-in algorithm's expected update leads to.

Most matrices here are small and well behaved, so a cheap test settles them before any SVD or
eigenvalues are computed. That saves a fifth to a half of a sweep of many short runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.contract import Algorithm, Transition
from offpolicy.algorithms.counts import arguments
from offpolicy.common.arrays import Bools, Floats, times_each
from offpolicy.engine.data.outcome_table import (
    current_fields,
    outcome_table,
    previous_fields,
    with_end_row,
)
from offpolicy.engine.uncompiled import advance, zero_state
from offpolicy.measures.exact import column_space
from offpolicy.tasks.mdp.model import Model, Target

# Relative to the largest: a singular value or an eigenvalue below this is rounding.
_ZERO = 1e-13
# How often `_is_stable` squares a matrix, and the norm past which rounding could mislead it.
_SQUARINGS, _LARGEST_NORM = 20, 1e3


@dataclass(frozen=True)
class Solution:
    """Holds each run's fixed point. The weights are NaN where there is no unique one."""

    weights: Floats
    stable: Bools  # Masked if the algorithm's expected update is not known.


def _transition(x: Floats, x_next: Floats, now: Floats, before: Floats) -> Transition:
    """Returns a transition from two rows of the table of outcomes, or from all its columns."""
    fields = current_fields(now) | previous_fields(before)
    return Transition(x=x, x_next=x_next, step=np.float64(0), **fields)


class Solver:
    """Finds one target's fixed points, for features that are run × item × feature.

    It is the `Chain` that the functions of `algorithms/expected.py` are given.
    """

    def __init__(self, model: Model, target: Target, features: Floats) -> None:
        self.model, self.target = model, target
        self.visited = model.weighting(target) > 0
        self.mu = model.weighting(target)[self.visited]
        self.x = features[:, self.visited]
        p, r = model.bellman(target)
        self.p, self.r = self._among_visited(p), r[self.visited]
        self.b = model.given_item(model.behaviour)
        self.identity = np.eye(len(self.mu))
        columns = outcome_table(model, target).fields[:-1].T
        zeros = np.zeros(len(model.state))
        self.t = _transition(zeros, zeros, columns, columns)
        # No update moves the weights out of the features' span. Filling the other directions
        # with the identity leaves the values as they are, and the matrices invertible.
        gram = self.x.mT @ self.x
        deficient = ~_is_surely_regular(gram)
        self.unused = np.zeros_like(gram)  # Projects onto the directions outside the span.
        span = column_space(self.x[deficient].mT)
        self.unused[deficient] = np.eye(features.shape[2]) - span @ span.mT

    def _among_visited(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self.visited, self.visited)]

    def by_state(self, value: Floats) -> Floats:
        return self.model.per_item(self.b * value)[self.visited]

    def by_pair(self, value: Floats) -> Floats:
        to_states = self.model.per_item_and_state(self.b * value)
        return self._among_visited(self.model.among_items(to_states, self.model.behaviour))

    def moment(self, inner: Floats) -> Floats:
        return self.x.mT @ inner @ self.x + self.unused

    def solve(self, name: str, parameters: Mapping[str, Any]) -> Solution:
        """Returns the fixed points of the built-in algorithm of this name, and their stability."""
        runs, _, size = self.x.shape
        listing = CATALOGUE[name]
        weights = np.full((runs, size), np.nan)
        if listing.expected is None:
            return Solution(weights, np.ma.masked_all(runs, bool))
        others = {p: parameters[p] for p in listing.algorithm.parameters if p != "alpha"}
        update = listing.expected(self, **others)
        if update is None:
            return Solution(weights, np.zeros(runs, bool))
        unique = _is_regular(update.a)
        weights[unique] = np.linalg.solve(update.a[unique], update.b[unique, :, None])[..., 0]
        if update.dynamics is None:
            return Solution(weights, unique)
        return Solution(weights, unique & _is_stable(update.dynamics))


def _is_surely_regular(matrices: Floats) -> Bools:
    """Returns whether each matrix's determinant proves it invertible. False proves nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # No singular value is above the norm, so this is at most log(smallest / largest).
        bound = np.linalg.slogdet(matrices)[1] - matrices.shape[-1] * np.log(_norms(matrices))
    return np.asarray(bound > np.log(100 * _ZERO))


def _is_regular(matrices: Floats) -> Bools:
    """Returns whether each matrix is invertible, by an SVD where the determinant cannot tell."""
    regular = _is_surely_regular(matrices)
    singular_values = np.linalg.svd(matrices[~regular], compute_uv=False)
    regular[~regular] = singular_values[:, -1] > _ZERO * singular_values[:, 0]
    return regular


def _norms(matrices: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("...ij,...ij", matrices, matrices)))


def _is_stable(dynamics: Floats) -> Bools:
    """Returns whether all eigenvalues of each matrix have a negative real part.

    They have if the powers of a small step shrink, and a few squarings are far cheaper than
    eigenvalues. Those are computed only where the powers show nothing.
    """
    stable = np.zeros(len(dynamics), bool)
    with np.errstate(all="ignore"):
        power = np.eye(dynamics.shape[1]) + dynamics / _norms(dynamics)[:, None, None]
        open_runs = np.arange(len(dynamics))
        for _ in range(_SQUARINGS):
            power = power @ power
            norms = _norms(power)
            stable[open_runs[norms < 0.5]] = True
            undecided = (norms >= 0.5) & (norms < _LARGEST_NORM)
            if not undecided.all():
                power, open_runs = power[undecided], open_runs[undecided]
    rates = np.linalg.eigvals(dynamics[~stable])
    stable[~stable] = rates.real.max(1) < -_ZERO * np.abs(rates).max(1)
    return stable


def best_weights(m: Floats, y: Floats) -> Floats:
    """Returns the shortest weights that minimise ‖M·w − y‖, for a stack of M of any rank."""
    weights = np.empty((*y.shape[:-1], m.shape[-1]))
    full_rank = _is_surely_regular(m.mT @ m)
    inverse = np.linalg.pinv(m[~full_rank], rtol=max(m.shape[-2:]) * np.finfo(float).eps)
    weights[~full_rank] = times_each(np.asarray(inverse, float), y[~full_rank])
    if full_rank.any():
        stacked: Floats = np.dstack([m[full_rank], y[full_rank]])
        factor = np.asarray(np.linalg.qr(stacked, mode="r"))[:, : m.shape[-1]]
        weights[full_rank] = np.linalg.solve(factor[..., :-1], factor[..., -1:])[..., 0]
    return weights


def one_step_maps(
    algorithm: Algorithm, parameters: dict[str, float], model: Model, features: Floats
) -> Floats:
    """Returns each outcome's matrix by which a Gradient-TD rule at λ = 0 multiplies (w, v, 1).

    It is read off the rule itself, so it is exact for any step size.
    """
    size = features.shape[1]
    table, padded = outcome_table(model, model.targets[0]).fields, with_end_row(features)
    maps = np.ones((len(model.state), 2 * size + 1, 2 * size + 1))
    for outcome, matrix in enumerate(maps):
        x, x_next = padded[[model.state[outcome], model.next_state[outcome]]]
        t = _transition(x, x_next, table[outcome], table[-1])
        for column, probe in enumerate(np.eye(2 * size + 1)):
            before = zero_state(algorithm, size) | {"w": probe[:size], "v": probe[size:-1]}
            after = advance(algorithm, algorithm.rule, before, t, arguments(algorithm, parameters))
            matrix[:-1, column] = *after["w"], *after["v"]
        matrix[:, :-1] -= matrix[:, -1:]
    return maps
