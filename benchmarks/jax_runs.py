"""GTD(λ) on Collision for many runs, as a careful researcher would write it in JAX.

Runs are on the last axis, and all instances of a run share its sample and its trace. A vector is a
list with an array for each feature, which XLA runs twice as fast as one with an axis of features.
It gives each run's scores, and the mean curve with its spread.
"""

from functools import partial

import jax
import jax.numpy as jnp

jax.config.update("jax_enable_x64", True)

STATES, FEATURES, ACTIVE, GAMMA, BINS = 8, 6, 3, 0.9, 100


def dot(a, b):
    return sum(a[i] * b[i] for i in range(len(a)))


def combine(*terms):
    """Σ scale · vector"""
    return [sum(scale * vector[i] for scale, vector in terms) for i in range(FEATURES)]


def error_factor(features, mu):
    """The triangle R, as row × column × run, for which ‖R·(w, 1)‖ is the error."""
    values = GAMMA ** jnp.arange(STATES - 1, -1, -1.0)
    residuals = jnp.dstack([features, jnp.broadcast_to(-values, features.shape[:2])])
    return jnp.linalg.qr(jnp.sqrt(mu)[:, None] * residuals, mode="r").transpose(1, 2, 0)


def walk(state, bits):
    """Forward, or from the fifth state on a turn away, each half of the time."""
    forward = (state < STATES // 2) | (bits & 1 == 1)
    goes_on = forward & (state < STATES - 1)
    return jnp.where(goes_on, state + 1, (bits >> 1) % (STATES // 2)), forward, goes_on


def look_up(features, packed):
    """Gives each run's features of a state: from a table, or from the bits of one integer."""
    if packed:
        bits = (
            features.reshape(len(features), -1).astype(int) << jnp.arange(STATES * FEATURES)
        ).sum(1)
        return lambda state: [
            (bits >> FEATURES * state + i & 1).astype(float) for i in range(FEATURES)
        ]
    table = features.transpose(1, 2, 0)
    return lambda state: list(
        jnp.take_along_axis(table, state[None, None], 0, mode="promise_in_bounds")[0]
    )


@partial(jax.jit, static_argnames=("runs", "steps", "packed"))
def sweep(key, alpha, lambda_, eta, mu, runs, steps, packed):
    for_features, for_starts, for_steps = jax.random.split(key, 3)
    draws = jax.random.uniform(for_features, (runs, STATES, FEATURES))
    features = (draws.argsort(axis=2) < ACTIVE).astype(float)
    factor, x_of, alpha = error_factor(features, mu), look_up(features, packed), alpha[:, None]

    def step(carry, bits):
        state, x, gamma, z, w, v, total = carry
        rows = (dot(factor[i, i:-1], w[i:]) + factor[i, -1] for i in range(FEATURES))
        total += jnp.sqrt(sum(row**2 for row in rows) + factor[-1, -1] ** 2)
        after, forward, goes_on = walk(state, bits)
        rho = jnp.where(state < STATES // 2, 1.0, 2.0 * forward)
        reward, gamma_next, x_next = forward & ~goes_on, GAMMA * goes_on, x_of(after)
        z = combine((rho * gamma * lambda_, z), (rho, x))
        delta = reward + gamma_next * dot(w, x_next) - dot(w, x)
        correction = gamma_next * (1 - lambda_) * dot(v, z)
        w = combine((1, w), (alpha * delta, z), (-alpha * correction, x_next))
        v = combine((1, v), (eta * alpha * delta, z), (-eta * alpha * dot(v, x), x))
        return (after, x_next, gamma_next, z, w, v, total), None

    def one_bin(carry, key):
        bits = jax.random.bits(key, (steps // BINS, runs), jnp.uint32).astype(int)
        *carry, total = jax.lax.scan(step, (*carry, jnp.zeros((len(alpha), runs))), bits)[0]
        return tuple(carry), total / (steps // BINS)

    state = jax.random.randint(for_starts, runs, 0, STATES // 2)
    w = [jnp.zeros((len(alpha), runs))] * FEATURES
    start = state, x_of(state), jnp.zeros(runs), [jnp.zeros(runs)] * FEATURES, w, w
    curves = jax.lax.scan(one_bin, start, jax.random.split(for_steps, BINS))[1]
    return curves.mean(axis=0), curves[-5:].mean(axis=0), curves.mean(axis=2), curves.std(axis=2)
