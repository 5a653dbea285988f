"""The error measures. Each is ‖M·w − y‖ for a matrix and a vector solved from the task."""

import numpy as np

from offpolicy.common.arrays import Floats
from offpolicy.tasks.model import Model

MEASURES = {"ve": "√VE", "pbe": "√PBE"}


def column_space(matrix: Floats) -> Floats:
    """An orthonormal basis, which has fewer columns than a rank-deficient `matrix`."""
    basis, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return basis[:, strengths > strengths[0] * max(matrix.shape) * np.finfo(float).eps]


def error_form(measure: str, model: Model, target: int, features: Floats) -> tuple[Floats, Floats]:
    """(M, y) of a measure, for one target."""
    root_mu = np.sqrt(model.weighting(model.targets[target]))
    weighted = root_mu[:, None] * features
    if measure == "ve":
        return weighted[root_mu > 0], (root_mu * model.values[target])[root_mu > 0]
    p, r = model.bellman(model.targets[target])
    project = column_space(weighted).T * root_mu
    return project @ (features - p @ features), project @ r


def error(measure: str, model: Model, features: Floats, weights: Floats) -> Floats:
    """The mean over targets of a measure. `weights` is target × … × feature."""
    forms = (error_form(measure, model, k, features) for k in range(len(model.targets)))
    return np.mean(
        [np.linalg.norm(w @ m.T - y, axis=-1) for (m, y), w in zip(forms, weights, strict=True)],
        axis=0,
    )


def initial_weights(model: Model, features: Floats) -> Floats:
    return np.zeros(features.shape[1]) if model.initial_weights is None else model.initial_weights
