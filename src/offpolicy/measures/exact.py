"""Solves the forms (M, y) of the measures from a finite task's model.

Each function takes a model, the number of a target, and one set of features or a stack of sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.tasks.mdp.model import Model

Form = tuple[Floats, Floats]  # M and y.


class Centring(NamedTuple):
    """Splits the M of centred values into `uncentred` − `scale` ⊗ `mean`.

    M is dense, but with sparse features `uncentred` is not, so a kernel takes the two parts apart.
    """

    uncentred: Floats
    scale: Floats  # By row.
    mean: Floats  # μᵀX, whose product with w is the mean estimate.


def value_error(
    scale: Callable[[Floats], Floats], model: Model, target: int, features: Floats
) -> Form:
    """Returns the form of scale(μ) · (Xw − v). For average reward, Xw is centred as v is."""
    mu = model.weighting(model.targets[target])
    if model.average_reward:
        features = features - (mu @ features)[..., np.newaxis, :]
    return _of_visited_states(mu, scale(mu), features, model.values[target])


def centring(
    scale: Callable[[Floats], Floats], model: Model, target: int, features: Floats
) -> Centring:
    """Returns the parts of `value_error`'s M, on a task with average reward."""
    mu = model.weighting(model.targets[target])
    return Centring(*_of_visited_states(mu, scale(mu), features, np.ones(len(mu))), mu @ features)


def bellman_error(model: Model, target: int, features: Floats) -> Form:
    """Returns the form of √μ · (Xw − PXw − r)."""
    mu, change, r = _bellman_residual(model, target, features)
    return _of_visited_states(mu, np.sqrt(mu), change, r)


def projected_bellman_error(model: Model, target: int, features: Floats) -> Form:
    """Returns the form of the Bellman error's projection on the span of the features."""
    mu, change, r = _bellman_residual(model, target, features)
    root_mu = np.sqrt(mu)
    project = column_space(root_mu[:, None] * features).mT * root_mu
    return project @ change, project @ r


def expected_update(model: Model, target: int, features: Floats) -> Form:
    """Returns the form of TD(0)'s expected update, Aw − b."""
    mu, change, r = _bellman_residual(model, target, features)
    project = features.mT * mu
    return project @ change, project @ r


def weights(model: Model, target: int, features: Floats) -> Form:
    """Returns the form of the weights themselves."""
    return np.eye(features.shape[-1]), np.zeros(features.shape[-1])


def rate_error(model: Model, target: int, features: Floats) -> Form:
    """Returns the form of a rule's rate less the target's."""
    return np.ones((1, 1)), np.array([model.rate(model.targets[target])])


def _bellman_residual(model: Model, k: int, features: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns μ, X − PX, and r less any average reward, for target k."""
    target = model.targets[k]
    to_states, r = model.one_step(target)
    change = features - to_states @ model.expected_features(target, features)
    return model.weighting(target), change, r - model.rate(target)


def _of_visited_states(mu: Floats, scale: Floats, m: Floats, y: Floats) -> Form:
    visited = mu > 0
    return (scale[:, None] * m).compress(visited, axis=-2), (scale * y)[visited]


def column_space(matrix: Floats) -> Floats:
    """Returns an orthonormal basis, with a column of zeros for each rank that `matrix` lacks."""
    basis, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    rounding = strengths[..., :1] * max(matrix.shape[-2:]) * np.finfo(float).eps
    return np.asarray(basis * (strengths > rounding)[..., np.newaxis, :])
