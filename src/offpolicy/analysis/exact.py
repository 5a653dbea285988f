"""Where a built-in algorithm's expected update leads, solved from the MDP.

With a small step size every method follows E[δz] = b − Aw, where A = XᵀM(I − K)⁻¹(I − P)X and
b = XᵀM(I − K)⁻¹r. M weights the states, and K[s, s′] is how much of a trace gets from s to s′.
"""

from dataclasses import dataclass, fields

import numpy as np

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.algorithms.contract import Algorithm, State, Transition
from offpolicy.common.arrays import Bools, Floats
from offpolicy.engine import reference
from offpolicy.engine.trajectory import outcome_table, with_end_row
from offpolicy.tasks.measures import column_space
from offpolicy.tasks.model import Model, Target

_EMPHATIC = ("etd", "etd_beta", "lsetd")
# Relative to the largest: a singular value or an eigenvalue below this is rounding.
_ZERO = 1e-13


@dataclass(frozen=True)
class Solution:
    """For each set of features. Weights are NaN where no one fixed point exists."""

    weights: Floats
    stable: Bools


class Solver:
    """For one target, and a stack of feature sets: run × state × feature."""

    def __init__(self, model: Model, target: Target, features: Floats) -> None:
        self.model, self.target = model, target
        self.visited = model.weighting(target) > 0
        self.mu = model.weighting(target)[self.visited]
        self.x = features[:, self.visited]
        p, r = model.bellman(target)
        self.p, self.r = self._among_visited(p), r[self.visited]
        self.identity = np.eye(len(self.mu))
        # No update moves the weights out of the features' span. Filling the other directions
        # with the identity leaves the values as they are, and the matrices invertible.
        spans = [column_space(x.T) for x in self.x]
        self.unused = np.eye(features.shape[2]) - np.array([span @ span.T for span in spans])

    def _among_visited(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self.visited, self.visited)]

    def _discounted(self, coefficient: Floats) -> Floats:
        """E_b[coefficient; s → s′]"""
        weight = self.model.taken(self.model.behaviour) * coefficient
        return self._among_visited(self.model.per_state_pair(weight))

    def _moment(self, left: Floats, inner: Floats) -> Floats:
        return (self.x.mT * left) @ inner @ self.x + self.unused

    def _trace_decay(self, name: str, parameters: dict[str, float]) -> Floats:
        """K. A variable-λ rule is asked for its own coefficient: its next trace, from z = 1."""
        model, target = self.model, self.target
        if CATALOGUE[name].family != "variable λ":
            return parameters["lambda_"] * self.p
        zeros = np.zeros(len(model.state))
        psi_0, psi_max = model.psi(target)
        step = dict.fromkeys((field.name for field in fields(Transition)), 0.0) | {
            "x": zeros,
            "x_next": zeros,
            "gamma": target.discount,
            "rho_prev": model.rho(target),
            "pi_prev": model.taken(target.policy),
            "b_prev": model.taken(model.behaviour),
            "psi_0": psi_0,
            "psi_max": psi_max,
        }
        state = State(w=zeros.copy(), z=zeros + 1)
        with np.errstate(divide="ignore"):
            CATALOGUE[name].algorithm(state, Transition(**step), **parameters)
        return self._discounted(state.z)

    def _emphasis(self, name: str, parameters: dict[str, float]) -> Floats | None:
        """The diagonal of M, or None if the follow-on trace has no finite mean."""
        if name not in _EMPHATIC:
            return self.mu
        follow_on = self.p
        if name == "etd_beta":
            inside = self.model.rho(self.target) * (self.target.discount > 0)
            follow_on = parameters["beta"] * self._discounted(inside)
        if parameters["lambda_"] == 1:
            return self.mu
        if np.abs(np.linalg.eigvals(follow_on)).max() > 1 - 1e-10:
            return None
        followed = np.linalg.solve(self.identity - follow_on.T, self.mu)
        return parameters["lambda_"] * self.mu + (1 - parameters["lambda_"]) * followed

    def solve(self, name: str, parameters: dict[str, float]) -> Solution:
        runs, _, size = self.x.shape
        weights = np.full((runs, size), np.nan)
        emphasis = self._emphasis(name, parameters)
        if emphasis is None:
            return Solution(weights, np.zeros(runs, bool))
        carry = np.linalg.inv(self.identity - self._trace_decay(name, parameters))
        a = self._moment(emphasis, carry @ (self.identity - self.p))
        b = (self.x.mT * emphasis) @ (carry @ self.r)
        strengths = np.linalg.svd(a, compute_uv=False)
        unique = strengths[:, -1] > _ZERO * strengths[:, 0]
        weights[unique] = np.linalg.solve(a[unique], b[unique, :, None])[..., 0]
        if CATALOGUE[name].family == "least squares":
            return Solution(weights, unique)
        rates = np.linalg.eigvals(self._dynamics(name, parameters, a))
        return Solution(weights, unique & (rates.real.max(1) < -_ZERO * np.abs(rates).max(1)))

    def _dynamics(self, name: str, parameters: dict[str, float], a: Floats) -> Floats:
        """G in the expected update α(Gθ + g), where θ is w, or w and v."""
        if "eta" not in parameters:
            return -a
        eta, c = parameters["eta"], self._moment(self.mu, self.identity)
        if name == "htd":
            p_b = self._discounted(self.target.discount)
            carry = np.linalg.pinv(self.identity - parameters["lambda_"] * p_b)
            a_b = self._moment(self.mu, carry @ (self.identity - p_b))
            return np.block([[-a, (a - a_b).mT], [-eta * a, -eta * a_b.mT]])
        if name in ("gtd2", "proximal_gtd2"):
            return np.block([[0 * a, a.mT], [-eta * a, -eta * c]])
        ridge = parameters.get("reg", 0) * np.eye(a.shape[1])
        return np.block([[-a, a.mT - c], [-eta * a, -eta * (c + ridge)]])


def best_weights(m: Floats, y: Floats) -> Floats:
    """Weights that minimise ‖M·w − y‖, whatever the rank of M."""
    return np.asarray(np.linalg.lstsq(m, y)[0], np.float64)


def one_step_maps(
    algorithm: Algorithm, parameters: dict[str, float], model: Model, features: Floats
) -> Floats:
    """For each outcome, the matrix by which a Gradient-TD rule at λ = 0 multiplies (w, v, 1).

    It is read off the rule itself, so it is exact for any step size.
    """
    size = features.shape[1]
    table, padded = outcome_table(model, model.targets[0]), with_end_row(features)
    maps = np.ones((len(model.state), 2 * size + 1, 2 * size + 1))
    for outcome, matrix in enumerate(maps):
        x, x_next = padded[[model.state[outcome], model.next_state[outcome]]]
        t = reference.transition(x, x_next, table[outcome], table[-1])
        for column, probe in enumerate(np.eye(2 * size + 1)):
            before = reference.zero_state(algorithm, size) | {
                "w": probe[:size],
                "v": probe[size:-1],
            }
            after = reference.advance(algorithm, before, t, parameters)
            matrix[:-1, column] = *after["w"], *after["v"]
        matrix[:, :-1] -= matrix[:, -1:]
    return maps
