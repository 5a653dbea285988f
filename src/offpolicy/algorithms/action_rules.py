"""Defines the built-in rules for action values.

x is the features of this state and action, and x′ the target's expected next features. The trace
has this step's ratio, and the update has none. Every right-hand side uses the old w and v.
"""

import numpy as np

from offpolicy.algorithms.contract import State, Transition, Value, algorithm
from offpolicy.algorithms.rules import correction, least_squares, td_error, v_direction

# Each of these gives the coefficient c of the trace z = γcz + x.


def with_ratio(t: Transition, lambda_: Value) -> Value:
    return lambda_ * t.rho


def uncorrected(t: Transition, lambda_: Value) -> Value:
    return lambda_


def with_pi(t: Transition, lambda_: Value) -> Value:
    return lambda_ * t.pi


def with_capped_ratio(t: Transition, lambda_: Value) -> Value:
    return lambda_ * np.minimum(1, t.rho)


def semi_gradient(s: State, t: Transition, alpha: Value, c: Value) -> None:
    """Sets z = γcz + x and w += αδz."""
    s.z = t.gamma * c * s.z + t.x
    s.w += alpha * td_error(s.w, t) * s.z


@algorithm(vectors="z")
def expected_sarsa(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Expected Sarsa(λ), with per-decision importance sampling."""
    semi_gradient(s, t, alpha, with_ratio(t, lambda_))


@algorithm(vectors="z")
def q_pi(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Qπ(λ) (Harutyunyan et al. 2016), whose trace has no ratio."""
    semi_gradient(s, t, alpha, uncorrected(t, lambda_))


@algorithm(vectors="z")
def q_tree_backup(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Tree Backup(λ) (Precup, Sutton & Singh 2000)."""
    semi_gradient(s, t, alpha, with_pi(t, lambda_))


@algorithm(vectors="z")
def retrace(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of Retrace(λ) (Munos et al. 2016)."""
    semi_gradient(s, t, alpha, with_capped_ratio(t, lambda_))


@algorithm(vectors="z v")
def gq(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of GQ(λ) (Maei & Sutton 2010)."""
    s.z = t.gamma * with_ratio(t, lambda_) * s.z + t.x
    delta = td_error(s.w, t)
    s.w += alpha * (delta * s.z - correction(s.v, s.z, t, lambda_))
    s.v += eta * alpha * v_direction(delta, s.v, s.z, t)


def saddle_point(s: State, t: Transition, alpha: Value, eta: Value, c: Value) -> None:
    """Sets z = γcz + x, w += α(v·z)(x − γ′x′) and v += ηα[δz − (v·x)x]."""
    s.z = t.gamma * c * s.z + t.x
    delta = td_error(s.w, t)
    s.w += alpha * (s.v @ s.z) * (t.x - t.gamma_next * t.x_next)
    s.v += eta * alpha * v_direction(delta, s.v, s.z, t)


@algorithm(vectors="z v")
def gtb(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of Gradient Tree Backup(λ) (Touati et al. 2018)."""
    saddle_point(s, t, alpha, eta, with_pi(t, lambda_))


@algorithm(vectors="z v")
def gretrace(s: State, t: Transition, alpha: Value, lambda_: Value, eta: Value) -> None:
    """Takes a step of Gradient Retrace(λ) (Touati et al. 2018)."""
    saddle_point(s, t, alpha, eta, with_capped_ratio(t, lambda_))


@algorithm(vectors="z", matrices="C")
def lstdq(s: State, t: Transition, alpha: Value, lambda_: Value) -> None:
    """Takes a step of LSTDQ(λ) (Lagoudakis & Parr 2003). 1/α is its ridge."""
    s.z = t.gamma * with_ratio(t, lambda_) * s.z + t.x
    least_squares(s, t, alpha)
