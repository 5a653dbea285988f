"""Holds a finite task as arrays, and solves for its true values and its distribution μ_b.

An *item* is what has a value and a row of features. It is a state, or with action values a pair of
a state and an action. Pairs go state by state, so (s, a) is item s · actions + a.
"""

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
    blocks: int = 1  # With action values, one for each action.

    def draw(self, states: int, generator: "np.random.Generator") -> Floats:
        """Returns one run's features, as item × feature."""
        if self.kind == "random_normal":
            return in_blocks(generator.standard_normal((states, self.count)), self.blocks)
        return self.from_uniform(generator.random((states, self.count)))

    def from_uniform(self, draws: Floats) -> Floats:
        """Returns binary or uniform features, given a uniform draw for each."""
        if self.kind == "random_binary":
            draws = (draws.argsort(axis=-1) < self.active).astype(float)
        return in_blocks(draws, self.blocks)


def in_blocks(features: Floats, actions: int) -> Floats:
    """Returns features of pairs, each with its state's features in the block of its action.

    >>> in_blocks(np.array([[1.0, 2.0]]), actions=2)
    array([[1., 2., 0., 0.],
           [0., 0., 1., 2.]])
    """
    if actions == 1:
        return features
    *runs, states, count = features.shape
    blocks = np.zeros((*runs, states, actions, actions, count))
    for action in range(actions):
        blocks[..., action, action, :] = features
    return blocks.reshape(*runs, states * actions, actions * count)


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
    features: Floats | RandomFeatures  # item × feature
    initial_weights: Floats | None
    reward_noise: float = 0.0  # The standard deviation of a normal draw added to each reward.
    action_values: bool = False  # The items are pairs, and their values are q.
    average_reward: bool = False  # Nothing is discounted, and the values are centred.

    @property
    def items_per_state(self) -> int:
        return len(self.actions) if self.action_values else 1

    @property
    def item_count(self) -> int:
        return len(self.states) * self.items_per_state

    @cached_property
    def item(self) -> Ints:
        """Returns each outcome's item."""
        return self.state * len(self.actions) + self.action if self.action_values else self.state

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
        return self._by_next_state(self.state, len(self.states), weight)

    def _by_next_state(self, origin: Ints, origins: int, weight: Floats) -> Floats:
        """Returns origin × state: Σ p·weight over the outcomes, each of which has one origin."""
        size, on = len(self.states), self.next_state != END
        cell = (origin * size + self.next_state)[on]
        sums = np.bincount(cell, (self.probability * weight)[on], origins * size)
        return sums.astype(float, copy=False).reshape(origins, size)

    def given_item(self, policy: Floats) -> Floats:
        """Returns the probability of each outcome's action, once its item is known."""
        return np.ones(len(self.state)) if self.action_values else self.taken(policy)

    def per_item(self, weight: Floats) -> Floats:
        """Returns Σ p·weight over each item's outcomes."""
        return np.bincount(self.item, self.probability * weight, self.item_count).astype(float)

    def per_item_and_state(self, weight: Floats) -> Floats:
        """Returns Σ p·weight over the outcomes that lead from each item to each state."""
        return self._by_next_state(self.item, self.item_count, weight)

    def among_items(self, by_state: Floats, policy: Floats) -> Floats:
        """Shares each state's number, on the last axis, among its items as the policy does."""
        if not self.action_values:
            return by_state
        return (by_state[..., np.newaxis] * policy).reshape(*by_state.shape[:-1], -1)

    def expected_features(self, target: Target, features: Floats) -> Floats:
        """Returns … × state × feature: the x′ of a step to each state, Σπ(a|s)x(s, a) for pairs."""
        if not self.action_values:
            return features
        by_pair = features.reshape(*features.shape[:-2], *target.policy.shape, -1)
        return np.asarray(np.einsum("sa,...saf->...sf", target.policy, by_pair))

    @cached_property
    def chain(self) -> Floats:
        """Returns the behaviour's Markov chain, in which an episode's end leads to a start."""
        b = self.taken(self.behaviour)
        ends = self.per_state(b * (self.next_state == END))
        return self.per_state_pair(b) + np.outer(ends, self.start)

    @cached_property
    def recurrent(self) -> Bools:
        """Marks the states that the behaviour keeps coming back to."""
        return closed_class(self.chain > 0, self.start > 0)

    @cached_property
    def reached(self) -> Bools:
        """Marks the states that the behaviour can ever be in."""
        return reachable(self.chain > 0, self.start > 0)

    @cached_property
    def mu(self) -> Floats:
        """Returns μ_b, the long-run share of steps in each state."""
        return _stationary(self.chain, self.recurrent)

    @cached_property
    def _target_mu(self) -> dict[Target, Floats]:
        """Returns each target's own long-run share of steps in each state, if nothing ends."""
        chains = {target: self.state_bellman(target)[0] for target in self.targets}
        return {k: _stationary(p, closed_class(p > 0, self.reached)) for k, p in chains.items()}

    def weighting(self, target: Target) -> Floats:
        """Returns D, the weight of each item in an error.

        It is μ_b normalised over the target's active states, or the target's own distribution for
        average reward.
        """
        if self.average_reward:
            return self.among_items(self._target_mu[target], target.policy)
        mu = self.mu * target.active
        return self.among_items(mu / mu.sum(), self.behaviour)

    def state_bellman(self, target: Target) -> tuple[Floats, Floats]:
        """Returns P and r of the target's equation v = r + Pv. P includes the discount."""
        pi = self.taken(target.policy) * target.active[self.state]
        return self.per_state_pair(pi * target.discount), self.per_state(pi * target.reward)

    def one_step(self, target: Target) -> tuple[Floats, Floats]:
        """Returns where the target goes from each item, as discounted item × state, and its r."""
        pi = self.given_item(target.policy) * target.active[self.state]
        return self.per_item_and_state(pi * target.discount), self.per_item(pi * target.reward)

    def bellman(self, target: Target) -> tuple[Floats, Floats]:
        """Returns the target's discounted P, as item × item, and its expected reward by item."""
        to_states, r = self.one_step(target)
        return self.among_items(to_states, target.policy), r

    def rate(self, target: Target) -> float:
        """Returns the target's average reward, or 0 if the task is discounted."""
        if not self.average_reward:
            return 0.0
        return float(self._target_mu[target] @ self.state_bellman(target)[1])

    @cached_property
    def values(self) -> Floats:
        """Returns the true values v_π or q_π, as target × item."""
        by_target = []
        for target in self.targets:
            values = self._state_values(target)
            if self.action_values:
                to_states, r = self.one_step(target)
                values = r - self.rate(target) + to_states @ values
            by_target.append(values)
        return np.array(by_target)

    def _state_values(self, target: Target) -> Floats:
        """Solves v = r + Pv, or for average reward v = r − rate + Pv with d·v = 0."""
        p, r = self.state_bellman(target)
        equations = np.eye(len(self.states)) - p
        if not self.average_reward:
            return np.asarray(np.linalg.solve(equations, r))
        # Adding d to each row adds d·v to each equation, which leaves the centred solution alone.
        reached, values = self.reached, np.zeros(len(self.states))
        equations = (equations + self._target_mu[target])[np.ix_(reached, reached)]
        values[reached] = np.linalg.solve(equations, r[reached] - self.rate(target))
        return values

    def psi(self, target: Target) -> tuple[float, float]:
        """Returns ABTD's ψ_0 and ψ_max, over the actions that either policy can take."""
        larger = np.maximum(self.behaviour, target.policy * target.active[:, None])
        return 1 / larger.max(), 1 / larger[larger > 0].min()


def initial_weights(model: Model, features: Floats) -> Floats:
    """Returns the weights that every run starts from, which are 0 unless the task sets them."""
    return np.zeros(features.shape[1]) if model.initial_weights is None else model.initial_weights


def feature_count(features: Floats | RandomFeatures) -> int:
    if isinstance(features, RandomFeatures):
        return features.count * features.blocks
    return int(features.shape[-1])


def _stationary(chain: Floats, recurrent: Bools) -> Floats:
    """Returns the long-run share of steps in each state, for a chain that settles in these."""
    inner = chain[np.ix_(recurrent, recurrent)]
    equations = np.eye(len(inner)) - inner.T
    equations[-1] = 1
    shares = np.zeros(len(chain))
    shares[recurrent] = np.linalg.solve(equations, np.eye(len(inner))[-1])
    return np.maximum(shares, 0)


def reachable(edges: Bools, origins: Bools) -> Bools:
    """Marks the states on any path from `origins`, themselves included."""
    seen, frontier = origins.copy(), origins
    while frontier.any():
        frontier = edges[frontier].any(axis=0) & ~seen
        seen |= frontier
    return seen


def closed_class(edges: Bools, origins: Bools) -> Bools:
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
    return reachable(edges, origins) & ~reachable(edges.T, closed_class(edges, origins))
