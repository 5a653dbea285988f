"""The built-in measures. Each is a norm of M·w − y, with M and y solved from the task."""

import numpy as np

from offpolicy.common.arrays import Floats, times_each
from offpolicy.tasks.mdp.model import Model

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
    """An orthonormal basis, with a column of zeros for each rank that `matrix` lacks."""
    basis, strengths, _ = np.linalg.svd(matrix, full_matrices=False)
    rounding = strengths[..., :1] * max(matrix.shape[-2:]) * np.finfo(float).eps
    return np.asarray(basis * (strengths > rounding)[..., np.newaxis, :])


def error_form(measure: str, model: Model, target: int, features: Floats) -> tuple[Floats, Floats]:
    """(M, y) of a measure, for one target. For a stack of feature sets they are stacks too."""
    m, y = _error_form(measure, model, target, features)
    stack = features.shape[:-2]
    return np.broadcast_to(m, stack + m.shape[-2:]), np.broadcast_to(y, stack + y.shape[-1:])


def _error_form(measure: str, model: Model, target: int, features: Floats) -> tuple[Floats, Floats]:
    if measure == "weight_norm":
        return np.eye(features.shape[-1]), np.zeros(features.shape[-1])
    mu = model.weighting(model.targets[target])
    root_mu, visited = np.sqrt(mu), mu > 0

    def scaled(scale: Floats, m: Floats, y: Floats) -> tuple[Floats, Floats]:
        return (scale[:, None] * m).compress(visited, axis=-2), (scale * y)[visited]

    by_state = {"ve": root_mu, "uniform_ve": visited / np.sqrt(visited.sum()), "mae": mu}
    if measure in by_state:
        return scaled(by_state[measure], features, model.values[target])
    # The others are linear in the Bellman residual, r + PXw − Xw.
    p, r = model.bellman(model.targets[target])
    change = features - p @ features
    if measure == "be":
        return scaled(root_mu, change, r)
    if measure == "neu":
        project = features.mT * mu
    else:
        project = column_space(root_mu[:, None] * features).mT * root_mu
    return project @ change, project @ r


def norm_of(measure: str, form: tuple[Floats, Floats], weights: Floats) -> Floats:
    """The measure, from its (M, y). `weights` is … × feature."""
    m, y = form
    return _norm(measure, weights @ m.T - y)


def norm_by_run(measure: str, forms: tuple[Floats, Floats], weights: Floats) -> Floats:
    """For a stack of forms, with weights for each or the same for all."""
    m, y = forms
    return _norm(measure, times_each(m, weights) - y)


def _norm(measure: str, residuals: Floats) -> Floats:
    norms = np.linalg.norm(residuals, norm_order(measure), axis=-1)
    return np.where(norms > LARGEST_ERROR, np.inf, norms)[()]


def error(measure: str, model: Model, features: Floats, weights: Floats) -> Floats:
    """The mean over targets of a measure. `weights` is target × … × feature."""
    forms = (error_form(measure, model, k, features) for k in range(len(model.targets)))
    return np.mean([norm_of(measure, *pair) for pair in zip(forms, weights, strict=True)], axis=0)


def initial_weights(model: Model, features: Floats) -> Floats:
    return np.zeros(features.shape[1]) if model.initial_weights is None else model.initial_weights
