"""The built-in measures. Each is a norm of M·w − y, with M and y solved from the task."""

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.tasks.model import Model

MEASURES = {
    "ve": "√VE",
    "pbe": "√PBE",
    "be": "√BE",
    "neu": "√NEU",
    "uniform_ve": "uniform √VE",
    "mae": "MAE",
    "weight_norm": "‖w‖",
}
# Past this an error's square overflows, and its run has diverged.
LARGEST_ERROR = np.sqrt(np.finfo(float).max)


def norm_order(measure: str) -> int:
    return 1 if measure == "mae" else 2


def column_space(matrix: Floats) -> Floats:
    """An orthonormal basis, which has fewer columns than a rank-deficient `matrix`."""
    basis, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return basis[:, strengths > strengths[0] * max(matrix.shape) * np.finfo(float).eps]


def error_form(measure: str, model: Model, target: int, features: Floats) -> tuple[Floats, Floats]:
    """(M, y) of a measure, for one target."""
    if measure == "weight_norm":
        return np.eye(features.shape[1]), np.zeros(features.shape[1])
    mu = model.weighting(model.targets[target])
    root_mu, visited = np.sqrt(mu), mu > 0
    by_state = {"ve": root_mu, "uniform_ve": visited / np.sqrt(visited.sum()), "mae": mu}
    if measure in by_state:
        scale = by_state[measure]
        return (scale[:, None] * features)[visited], (scale * model.values[target])[visited]
    # The others are linear in the Bellman residual, r + PXw − Xw.
    p, r = model.bellman(model.targets[target])
    change = features - p @ features
    if measure == "be":
        return (root_mu[:, None] * change)[visited], (root_mu * r)[visited]
    if measure == "neu":
        project = features.T * mu
    else:
        project = column_space(root_mu[:, None] * features).T * root_mu
    return project @ change, project @ r


def norm_of(measure: str, form: tuple[Floats, Floats], weights: Floats) -> Floats:
    """The measure, from its (M, y). `weights` is … × feature."""
    m, y = form
    norms = np.linalg.norm(weights @ m.T - y, norm_order(measure), axis=-1)
    return np.where(norms > LARGEST_ERROR, np.inf, norms)[()]


def error(measure: str, model: Model, features: Floats, weights: Floats) -> Floats:
    """The mean over targets of a measure. `weights` is target × … × feature."""
    forms = (error_form(measure, model, k, features) for k in range(len(model.targets)))
    return np.mean([norm_of(measure, *pair) for pair in zip(forms, weights, strict=True)], axis=0)


def initial_weights(model: Model, features: Floats) -> Floats:
    return np.zeros(features.shape[1]) if model.initial_weights is None else model.initial_weights
