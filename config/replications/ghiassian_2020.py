"""The one-step rules of Ghiassian et al. (2020), with a constant step size or Adagrad's."""

import numpy as np

import offpolicy

EPSILON = 1e-8


def directions(method, w, v, t):
    """Which way w and v move, before any step size."""
    delta = t.r + t.gamma_next * (w @ t.x_next) - w @ t.x
    td = t.rho * delta * t.x
    estimate = v @ t.x  # Of the expected TD error in this state.
    difference = t.x - t.gamma_next * t.x_next
    corrected = td - t.rho * estimate * t.gamma_next * t.x_next
    regression = td - estimate * t.x
    return {
        "td": (td, 0),
        "vtrace": (min(t.rho, 1) * delta * t.x, 0),
        "gtd2": (t.rho * estimate * difference, regression),
        "tdc": (corrected, regression),
        "tdrc": (corrected, regression - v),
        "htd": (td + (t.rho - 1) * estimate * difference, td - estimate * difference),
    }[method]


@offpolicy.algorithm(vectors="v")
def constant(s, t, alpha, method, eta=1.0):
    for_w, for_v = directions(method, s.w, s.v, t)
    s.w += alpha * for_w
    s.v += eta * alpha * for_v


@offpolicy.algorithm(vectors="v w_squares v_squares")
def adagrad(s, t, alpha, method, eta=1.0):
    for_w, for_v = directions(method, s.w, s.v, t)
    s.w_squares += for_w**2
    s.v_squares += for_v**2
    s.w += alpha * for_w / (np.sqrt(s.w_squares) + EPSILON)
    s.v += eta * alpha * for_v / (np.sqrt(s.v_squares) + EPSILON)
