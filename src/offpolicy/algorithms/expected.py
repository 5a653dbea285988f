"""Gives the expected updates of the built-in rules, in the limit of a small step size.

Most are E[δz] = b − Aw, with A = XᵀM(I − K)⁻¹(I − P)X and b = XᵀM(I − K)⁻¹r. M weights the states,
and K[s, s′] is how much of a trace gets from s to s′. Each function takes its rule's parameters.
With action values, a pair of a state and an action takes the place of a state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from offpolicy.algorithms.action_rules import with_ratio
from offpolicy.algorithms.contract import Algorithm, State, Transition, Value
from offpolicy.common.arrays import Floats


class Chain(Protocol):
    """Describes one target on the states that the behaviour visits, with each run's features."""

    x: Floats  # run × state × feature
    mu: Floats  # The weight of each state.
    p: Floats  # The target's discounted transition matrix.
    r: Floats  # The target's expected reward in each state.
    identity: Floats
    t: Transition  # Each field is an array by outcome. `gamma` and `rho_prev` are that outcome's.

    def by_state(self, value: Floats) -> Floats:
        """Returns E_b[value | s] for each state, given a value for each outcome."""

    def by_pair(self, value: Floats) -> Floats:
        """Returns state × state: E_b[value·1(next state is s′) | s]."""

    def moment(self, inner: Floats) -> Floats:
        """Returns Xᵀ·inner·X, made invertible outside the features' span."""


@dataclass(frozen=True)
class Update:
    """Holds an expected update. Its fixed point solves Aw = b.

    On the way there, w and any v move by α·dynamics·(w, v) plus a constant.
    """

    a: Floats
    b: Floats
    dynamics: Floats | None  # None for a method that solves for its weights.


# Gives None where the update has no finite mean.
Expected = Callable[..., Update | None]


def _weighted(c: Chain, emphasis: Floats, carry: Floats) -> Update:
    """Returns the update with M = diag(emphasis) and (I − K)⁻¹ = carry."""
    weights = emphasis[:, None] * carry
    a = c.moment(weights @ (c.identity - c.p))
    return Update(a, c.x.mT @ (weights @ c.r), dynamics=-a)


def _carry(c: Chain, decay: Floats) -> Floats:
    """Returns (I − K)⁻¹, for K = decay."""
    return np.asarray(np.linalg.inv(c.identity - decay), float)


def _covariance(c: Chain) -> Floats:
    return c.moment(np.diag(c.mu))


def _first_powers(c: Chain, count: float) -> Floats:
    """Returns I + P + P² + …, with `count` terms."""
    total = c.identity
    for _ in range(int(count) - 1):
        total = c.identity + c.p @ total
    return total


def td(c: Chain, lambda_: float) -> Update:
    return _weighted(c, c.mu, _carry(c, lambda_ * c.p))


def nstep_td(c: Chain, n: float) -> Update:
    return _weighted(c, c.mu, _first_powers(c, n))


def _corrected(c: Chain, update: Update, eta: float, reg: float = 0) -> Update:
    """Returns the same fixed point, with the dynamics of a gradient correction's w and v."""
    cov = _covariance(c)
    a, ridge = update.a, reg * np.eye(cov.shape[1])
    return replace(update, dynamics=np.block([[-a, a.mT - cov], [-eta * a, -eta * (cov + ridge)]]))


def _by_saddle_point(c: Chain, update: Update, eta: float) -> Update:
    """Returns the same fixed point, with the dynamics of a w that moves along Aᵀv."""
    a = update.a
    return replace(update, dynamics=np.block([[0 * a, a.mT], [-eta * a, -eta * _covariance(c)]]))


def tdrc(c: Chain, lambda_: float, eta: float, reg: float = 0) -> Update:
    """Returns TD's fixed point, with the dynamics of TDRC's w and v. GTD has reg = 0."""
    return _corrected(c, td(c, lambda_), eta, reg)


def gtd2(c: Chain, lambda_: float, eta: float) -> Update:
    """Returns TD's fixed point, with the dynamics of GTD2's w and v."""
    return _by_saddle_point(c, td(c, lambda_), eta)


def htd(c: Chain, lambda_: float, eta: float) -> Update:
    """Returns TD's fixed point, with the dynamics of HTD's w and v."""
    update, p_b = td(c, lambda_), c.by_pair(c.t.gamma)
    carry = np.linalg.pinv(c.identity - lambda_ * p_b)
    a, a_b = update.a, c.moment(c.mu[:, None] * carry @ (c.identity - p_b))
    return replace(update, dynamics=np.block([[-a, (a - a_b).mT], [-eta * a, -eta * a_b.mT]]))


def residual_gradient(c: Chain, double: bool) -> Update:
    """Returns the descent of the mean squared Bellman error if `double`, or else of δ²."""
    if double:
        return _weighted(c, np.ones_like(c.mu), (c.identity - c.p).T * c.mu)
    t, flow = c.t, c.mu[:, None] * c.p
    squares = c.mu * c.by_state(t.rho) + c.mu @ c.by_pair(t.rho * t.gamma**2)
    a = c.moment(np.diag(squares) - flow - flow.T)
    b = c.x.mT @ (c.mu * c.r - c.mu @ c.by_pair(t.rho * t.gamma * t.r))
    return Update(a, b, dynamics=-a)


def _emphatic(c: Chain, lambda_: float, follow_on: Floats) -> Update | None:
    """Returns the update for a follow-on trace with this decay, or None if that has no mean."""
    if lambda_ == 1:
        return td(c, lambda_)
    if np.abs(np.linalg.eigvals(follow_on)).max() > 1 - 1e-10:
        return None
    followed = np.linalg.solve(c.identity - follow_on.T, c.mu)
    return _weighted(c, lambda_ * c.mu + (1 - lambda_) * followed, _carry(c, lambda_ * c.p))


def etd(c: Chain, lambda_: float) -> Update | None:
    return _emphatic(c, lambda_, c.p)


def etd_beta(c: Chain, lambda_: float, beta: float) -> Update | None:
    return _emphatic(c, lambda_, beta * c.by_pair(c.t.rho * (c.t.gamma > 0)))


def truncated_etd(c: Chain, n: float) -> Update:
    return _weighted(c, c.mu @ _first_powers(c, n + 1), c.identity)


def variable_lambda(algorithm: Algorithm) -> Expected:
    """Returns the expected update of a rule that has a coefficient c in place of λρ₋.

    It reads c off the rule, as the next trace from z = 1 and x = 0.
    """

    def expected(c: Chain, **parameters: float) -> Update:
        state = State(w=np.zeros_like(c.t.x), z=np.ones_like(c.t.x))
        with np.errstate(divide="ignore"):
            algorithm(state, c.t, alpha=0.0, **parameters)
        return _weighted(c, c.mu, _carry(c, c.by_pair(state.z)))

    return expected


def solved(expected: Expected) -> Expected:
    """Returns the least-squares form of a method, which ends at its fixed point if there is one."""

    def least_squares(c: Chain, **parameters: float) -> Update | None:
        update = expected(c, **parameters)
        return update and replace(update, dynamics=None)

    return least_squares


def lspe(c: Chain, lambda_: float) -> Update:
    """Returns TD's fixed point, with dynamics that are scaled by the inverse covariance."""
    update = td(c, lambda_)
    rates = np.asarray(np.linalg.solve(_covariance(c), update.a), float)
    return replace(update, dynamics=-rates)


# The rules for action values differ in the coefficient c of their trace, z = γcz + x.
Coefficient = Callable[[Transition, Value], Value]


def _of_pairs(c: Chain, coefficient: Coefficient, lambda_: float) -> Update:
    """Returns E[δz]. A trace gets to the next pair with the weight γ·b·c of that pair's action."""
    of_next_pair = c.by_state(coefficient(c.t, lambda_))
    return _weighted(c, c.mu, _carry(c, c.by_pair(c.t.gamma) * of_next_pair))


def of_pairs(coefficient: Coefficient) -> Expected:
    """Returns the expected update of w += αδz, with this trace."""
    return lambda c, lambda_: _of_pairs(c, coefficient, lambda_)


def gq(c: Chain, lambda_: float, eta: float) -> Update:
    """Returns Expected Sarsa's fixed point, with the dynamics of GQ's w and v."""
    return _corrected(c, _of_pairs(c, with_ratio, lambda_), eta)


def saddle_point(coefficient: Coefficient) -> Expected:
    """Returns the expected update of Touati's gradient form of the rule with this trace."""
    return lambda c, lambda_, eta: _by_saddle_point(c, _of_pairs(c, coefficient, lambda_), eta)
