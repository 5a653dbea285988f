"""Reward centring (Naik et al. 2024), and the error of the values that it estimates."""

import numpy as np

import offpolicy


@offpolicy.algorithm(scalars="rate")
def centred_td(s, t, alpha, eta):
    delta = t.r - s.rate + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    s.w += alpha * t.rho * delta * t.x
    s.rate += eta * alpha * t.rho * delta


def centred_ve(w, task, s):
    gamma = task.P.sum(axis=1)  # P is discounted, and no episode ends.
    errors = task.features @ w + s.rate / (1 - gamma) - task.values
    return np.sqrt(task.mu @ errors**2)
