"""Holds a finite task as arrays, and solves for its true values and its distribution μ_b."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offpolicy.common.arrays import Bools, Floats, Ints

END = -1  # The next state of an outcome that ends the episode.


@dataclass(frozen=True)
class RandomFeatures:
    """Describes `count` features for each state, which are drawn anew for each run."""

    kind: str  # random_binary, random_normal or random_uniform
    count: int
    active: int  # How many binary features are 1.

    def draw(self, states: int, generator: "np.random.Generator") -> Floats:
        """Returns one run's features, as state × feature."""
        if self.kind == "random_normal":
            return generator.standard_normal((states, self.count))
        return self.from_uniform(generator.random((states, self.count)))

    def from_uniform(self, draws: Floats) -> Floats:
        """Returns binary or uniform features, given a uniform draw for each."""
        if self.kind == "random_uniform":
            return draws
        return (draws.argsort(axis=-1) < self.active).astype(float)


@dataclass(frozen=True, eq=False)
class Target:
    """Holds one value function to learn. It is learned only in its `active` states."""

    name: str
    policy: Floats  # state × action
    active: Bools  # by state
    reward: Floats  # by outcome
    discount: Floats  # by outcome; 0 when the episode ends or the next state is not active


@dataclass(frozen=True, eq=False)
class Model:
    """Holds a finite MDP as a list of *outcomes*: a state, an action and one thing that can follow.

    Outcomes are sorted by state, so a task's runs do not depend on the order it was written in.
    """

    name: str
    states: tuple[str, ...]
    actions: tuple[str, ...]
    terminal: Bools
    start: Floats
    state: Ints
    action: Ints
    arrival: Ints  # The next state, even if it is terminal, or END.
    probability: Floats  # of the outcome, given its state and action
    behaviour: Floats  # state × action
    targets: tuple[Target, ...]
    features: Floats | RandomFeatures
    initial_weights: Floats | None
    reward_noise: float = 0.0  # The standard deviation of a normal draw added to each reward.

    @cached_property
    def next_state(self) -> Ints:
        """Returns each outcome's next state, or END if it ends the episode."""
        ends = self.terminal[self.arrival]
        return np.where(ends, END, self.arrival) if ends.any() else self.arrival

    @cached_property
    def reward(self) -> Floats | None:
        """Returns each outcome's reward, or None if the targets' rewards differ."""
        first, *others = (target.reward for target in self.targets)
        return first if all(np.array_equal(first, other) for other in others) else None

    def taken(self, policy: Floats) -> Floats:
        """Returns the probability of each outcome's action under `policy`."""
        return policy[self.state, self.action]

    def rho(self, target: Target) -> Floats:
        """Returns π/b for each outcome, or 0 where the behaviour never takes its action."""
        b = self.taken(self.behaviour)
        return np.divide(self.taken(target.policy), b, out=np.zeros_like(b), where=b > 0)

    def per_state(self, weight: Floats) -> Floats:
        """Returns Σ p·weight over each state's outcomes."""
        return np.bincount(self.state, self.probability * weight, len(self.states)).astype(float)

    def per_state_pair(self, weight: Floats) -> Floats:
        """Returns Σ p·weight over the outcomes that lead from each state to each other."""
        size, on = len(self.states), self.next_state != END
        pair = (self.state * size + self.next_state)[on]
        sums = np.bincount(pair, (self.probability * weight)[on], size * size)
        return sums.astype(float, copy=False).reshape(size, size)

    @cached_property
    def chain(self) -> Floats:
        """Returns the behaviour's Markov chain, in which an episode's end leads to a start."""
        b = self.taken(self.behaviour)
        ends = self.per_state(b * (self.next_state == END))
        return self.per_state_pair(b) + np.outer(ends, self.start)

    @cached_property
    def recurrent(self) -> Bools:
        """Marks the states that the behaviour keeps coming back to."""
        return _closed_class(self.chain > 0, self.start > 0)

    @cached_property
    def mu(self) -> Floats:
        """Returns μ_b, the long-run share of steps in each state."""
        inner = self.chain[np.ix_(self.recurrent, self.recurrent)]
        equations = np.eye(len(inner)) - inner.T
        equations[-1] = 1
        mu = np.zeros(len(self.states))
        mu[self.recurrent] = np.linalg.solve(equations, np.eye(len(inner))[-1])
        return np.maximum(mu, 0)

    def weighting(self, target: Target) -> Floats:
        """Returns μ_b normalised over the target's active states."""
        mu = self.mu * target.active
        return mu / mu.sum()

    def bellman(self, target: Target) -> tuple[Floats, Floats]:
        """Returns P and r of the target's equation v = r + Pv. P includes the discount."""
        pi = self.taken(target.policy) * target.active[self.state]
        return self.per_state_pair(pi * target.discount), self.per_state(pi * target.reward)

    @cached_property
    def values(self) -> Floats:
        """Returns the true values v_π, as target × state."""
        identity = np.eye(len(self.states))
        return np.array(
            [np.linalg.solve(identity - p, r) for p, r in map(self.bellman, self.targets)]
        )

    def psi(self, target: Target) -> tuple[float, float]:
        """Returns ABTD's ψ_0 and ψ_max, over the actions that either policy can take."""
        larger = np.maximum(self.behaviour, target.policy * target.active[:, None])
        return 1 / larger.max(), 1 / larger[larger > 0].min()


def initial_weights(model: Model, features: Floats) -> Floats:
    """Returns the weights that every run starts from, which are 0 unless the task sets them."""
    return np.zeros(features.shape[1]) if model.initial_weights is None else model.initial_weights


def feature_count(features: Floats | RandomFeatures) -> int:
    return features.shape[-1] if isinstance(features, np.ndarray) else features.count


def reachable(edges: Bools, origins: Bools) -> Bools:
    """Marks the states on any path from `origins`, themselves included."""
    seen, frontier = origins.copy(), origins
    while frontier.any():
        frontier = edges[frontier].any(axis=0) & ~seen
        seen |= frontier
    return seen


def _closed_class(edges: Bools, origins: Bools) -> Bools:
    """Marks one set of states that `origins` lead to, and that lead only to each other."""
    candidates = origins
    while True:
        origin = np.arange(len(edges)) == np.flatnonzero(candidates)[-1]
        ahead = reachable(edges, origin)
        candidates = ahead & ~reachable(edges.T, origin)
        if not candidates.any():
            return ahead


def stranded(edges: Bools, origins: Bools) -> Bools:
    """Marks the states that `origins` lead to and that miss the set where other paths settle."""
    return reachable(edges, origins) & ~reachable(edges.T, _closed_class(edges, origins))
