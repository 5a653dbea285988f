"""Warns of a log that the task could have produced, but only with a tiny probability."""

import math
from pathlib import Path

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints
from offpolicy.common.errors import warn
from offpolicy.tasks.mdp.model import END, Model

# Each test warns of at most one honest log in this many.
_ODDS = 1e5
# How closely each rival explanation stays to the task, as a number of imagined steps.
_CLOSENESS = (1, 10, 100, 1000)
_lgamma = np.vectorize(math.lgamma, otypes=[float])


def warn_if_implausible(path: Path, model: Model, outcomes: Array, rewards: Floats | None) -> None:
    """Warns if a log's actions, next states or noisy rewards do not suit the task."""
    counts = np.bincount(outcomes.ravel(), minlength=len(model.state))
    pair = model.state * len(model.actions) + model.action
    _check_actions(path, model, np.bincount(pair, counts, model.behaviour.size))
    # A move gathers the outcomes that a log may not tell apart.
    _, first, move = np.unique(
        pair * (len(model.states) + 1) + model.next_state, return_index=True, return_inverse=True
    )
    made, probability = np.bincount(move, counts), np.bincount(move, model.probability)
    if (odd := least_plausible(pair[first], made, probability)) is not None:
        k = first[odd]
        after = model.next_state[k]
        to = "the end" if after == END else f"state {model.states[after]}"
        warn(
            f"{path}: its next states are implausible under the task. {_move(model, k)} leads to "
            f"{to} {made[odd]:,.0f} times in {counts[pair == pair[k]].sum():,}, but the task's "
            f"probability is {probability[odd]:.3g}. Errors are against the task's values, so "
            "check it."
        )
    if rewards is not None:
        is_alone = np.bincount(move)[move][outcomes] == 1
        _check_rewards(path, model, outcomes[is_alone], rewards[is_alone])


def _move(model: Model, outcome: int | np.integer) -> str:
    """Returns the words with which a message names an outcome's state and action."""
    action, state = model.actions[model.action[outcome]], model.states[model.state[outcome]]
    return f"Action {action} in state {state}"


def _check_actions(path: Path, model: Model, taken: Array) -> None:
    """Warns if the counts of the actions taken do not suit the behaviour."""
    taken = taken.reshape(model.behaviour.shape)
    # States with one policy are pooled too, as each may have too few visits to tell.
    _, first, alike = np.unique(model.behaviour, axis=0, return_index=True, return_inverse=True)
    pooled = np.zeros_like(taken)
    np.add.at(pooled, first[alike], taken)
    for counts, others in ((taken, ""), (pooled, " and those with the same behaviour")):
        groups = np.indices(counts.shape)[0].ravel()
        if (odd := least_plausible(groups, counts.ravel(), model.behaviour.ravel())) is not None:
            state, action = divmod(odd, len(model.actions))
            warn(
                f"{path}: its actions are implausible under the task's behaviour. In state "
                f"{model.states[state]}{others}, it takes action {model.actions[action]} "
                f"{counts[state, action]:,.0f} times in {counts[state].sum():,.0f}, but the "
                f"behaviour's probability is {model.behaviour[state, action]:.3g}. Every ρ "
                "depends on that, so set `behaviour` to the policy that made the log."
            )
            return


def least_plausible(group: Ints, counts: Array, probabilities: Array) -> int | None:
    """Returns the position of the count most in excess, or None if all suit their probabilities.

    Those sum to 1 in each group. A rival hypothesis draws them from a Dirichlet around them.
    Its likelihood ratio is a martingale, so by Ville's inequality it reaches k with a probability
    of at most 1/k, however few the draws and whenever the log stopped.
    """
    seen = np.flatnonzero(counts)
    group = np.unique(group[seen], return_inverse=True)[1]
    counts, probabilities = counts[seen], probabilities[seen]
    totals = np.bincount(group, counts)
    for closeness in _CLOSENESS:
        prior = closeness * probabilities
        by_cell = _lgamma(prior + counts) - _lgamma(prior) - counts * np.log(probabilities)
        log_ratio = (
            np.bincount(group, by_cell) + math.lgamma(closeness) - _lgamma(closeness + totals)
        )
        evidence = max(log_ratio.sum(), log_ratio.max() - math.log(len(totals)))
        if evidence > math.log(2 * len(_CLOSENESS) * _ODDS):
            excess = counts * np.log(counts / (totals[group] * probabilities))
            return int(seen[excess.argmax()])
    return None


def _check_rewards(path: Path, model: Model, outcomes: Array, rewards: Floats) -> None:
    """Warns if the logged rewards have another mean or spread than the task's."""
    if not len(outcomes):
        return
    means, noise = model.targets[0].reward, model.reward_noise
    seen, which, counts = np.unique(outcomes, return_inverse=True, return_counts=True)
    residuals = rewards - means[outcomes]
    bias = np.bincount(which, residuals) / counts
    z = abs(bias) * np.sqrt(counts) / noise
    spread = math.sqrt(np.mean(residuals**2))
    # A normal draw is further than z from its mean with a probability below exp(−z²/2).
    if z.max() > math.sqrt(2 * math.log(len(seen) * _ODDS)):
        k = z.argmax()
        warn(
            f"{path}: its rewards are implausible under the task. {_move(model, seen[k])} pays "
            f"{means[seen[k]] + bias[k]:.4g} on average over {counts[k]:,} steps, but the task's "
            f"reward is {means[seen[k]]:.4g}, with `reward_noise` {noise:g}. Errors are against "
            "the task's values, so check it."
        )
    elif len(outcomes) >= 100 and not 0.5 < spread / noise < 2:
        warn(
            f"{path}: its rewards are spread by {spread:.3g} about the task's, but `reward_noise` "
            f"is {noise:g}. Sampled runs use that, so make them agree."
        )
