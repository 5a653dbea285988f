"""What a careful researcher would write instead of the engine: batched NumPy, and JAX.

Both call the package's own rules. Both get the engine's savings that need no compiler: one trace
for each λ, the triangular factor for the error, and only the steps where a target is active.
"""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from offpolicy.algorithms.contract import State, Transition
from offpolicy.engine.data.outcome_table import COLUMNS
from offpolicy.measures.forms import exact_form
from offpolicy.tracer.fields import PREVIOUS


@dataclass
class Stream:
    """One target's steps. `held` is how many steps the error before each one counts for."""

    steps: dict
    held: np.ndarray
    features: np.ndarray
    matrix: np.ndarray  # The error is ‖matrix·w − vector‖. A diagonal is kept as a vector.
    vector: np.ndarray


def update_count(trajectory):
    return trajectory.updates_before(trajectory.edges[-1:]).item()


def streams(task, features, trajectories):
    """Padded to one length with steps that change nothing, so that JAX compiles once."""
    length = 1 + max(map(update_count, trajectories))
    for k, trajectory in enumerate(trajectories):
        (stretch,), table = trajectory.stretches(), trajectory.target.table
        times, last = stretch.times, trajectory.edges[-1] - 1
        pad = length - len(times)
        outcomes = np.append(stretch.outcomes, np.full(pad, -1))
        steps = dict(zip(COLUMNS, table.fields[outcomes].T, strict=True))
        steps |= {name: np.roll(steps[source], 1) for name, source in PREVIOUS.items()}
        rows = table.feature_rows[outcomes]
        steps = {f.name: steps[f.name] for f in fields(Transition) if f.name in steps}
        steps |= {"x": rows[:, 0], "x_next": rows[:, 1], "step": np.arange(length, dtype=float)}
        held = np.diff(np.append(times, np.full(pad, last)), prepend=-1).astype(float)
        m, y = exact_form("ve", task, k, features)
        if m.shape[0] == m.shape[1] and np.array_equal(m, np.diag(np.diag(m))):
            yield Stream(steps, held, trajectory.features, np.diag(m), y)
        else:
            factor = np.linalg.qr(np.column_stack([m, y]), mode="r")
            factor = np.pad(factor, ((0, factor.shape[1] - len(factor)), (0, 0)))
            yield Stream(steps, held, trajectory.features, factor[:, :-1], factor[:, -1])


class Batch(np.ndarray):
    """λ × feature × instance, where `@` runs along the features, on BLAS."""

    def __matmul__(self, other):
        many, one = (self, other) if self.shape[-1] > other.shape[-1] else (other, self)
        return np.matmul(one.mT, many)

    def __iadd__(self, other):
        return np.add(self, other, out=self)


def errors(stream, weights):
    """λ × instance"""
    w, matrix = np.asarray(weights), stream.matrix
    residual = matrix[:, None] * w if matrix.ndim == 1 else matrix @ w
    residual -= stream.vector[:, None]
    return np.sqrt(np.einsum("lfi,lfi->li", residual, residual))


def batched_numpy(algorithm, parameters, stream):
    """`parameters` are λ × instance. Returns each instance's sum of errors."""
    lambdas, count = parameters["alpha"].shape
    size = stream.features.shape[1]
    values = {name: value[:, None, :] for name, value in parameters.items()}
    values["lambda_"] = values["lambda_"][..., :1]
    state = State(
        **{
            name: np.zeros((lambdas, size**rank, count if name in "wv" else 1)).view(Batch)
            for name, rank in algorithm.ranks.items()
        }
    )
    features = stream.features[:, None, :, None].view(Batch)
    names = [field.name for field in fields(Transition)]
    total = np.zeros((lambdas, count))
    with np.errstate(all="ignore"):
        columns = (stream.steps[name].tolist() for name in names)
        for held, x, x_next, *rest in zip(stream.held.tolist(), *columns, strict=True):
            total += held * errors(stream, state.w)
            algorithm(state, Transition(features[x], features[x_next], *rest), **values)
    return total


class Summed:
    """A JAX vector whose `@` is a sum of products, which XLA fuses with its neighbours."""

    def __init__(self, value):
        self.value = value

    def __matmul__(self, other):
        product = self.value * other.value
        return sum(product[i] for i in range(len(product))) if len(product) <= 16 else product.sum()

    def __add__(self, other):
        return Summed(self.value + other.value)

    def __sub__(self, other):
        return Summed(self.value - other.value)

    def __mul__(self, scalar):
        return Summed(self.value * scalar)

    __rmul__ = __mul__


@cache
def _jax_function(algorithm, fused):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    wrap = Summed if fused else lambda value: value

    def instance(lambda_, others, steps, held, features, matrix, vector):
        def step(carry, inputs):
            (variables, total), (now, weight) = carry, inputs
            w = variables["w"]
            if fused and matrix.ndim == 2 and len(w) <= 16:
                rows = (
                    sum(matrix[i, j] * w[j] for j in range(i, len(w))) - vector[i]
                    for i in range(len(matrix))
                )
                squared = sum(row * row for row in rows)
            else:
                squared = jnp.sum(((matrix * w if matrix.ndim == 1 else matrix @ w) - vector) ** 2)
            state = State(**{k: wrap(v) if v.ndim else v for k, v in variables.items()})
            now = now | {name: wrap(features[now[name]]) for name in ("x", "x_next")}
            algorithm(state, Transition(**now), lambda_=lambda_, **others)
            variables = {name: getattr(new, "value", new) for name, new in vars(state).items()}
            return (variables, total + weight * jnp.sqrt(squared)), None

        zeros = {k: jnp.zeros(features.shape[1:] * rank) for k, rank in algorithm.ranks.items()}
        return jax.lax.scan(step, (zeros, 0.0), (steps, held))[0][1]

    shared = (None,) * 5
    return jax.jit(jax.vmap(jax.vmap(instance, (None, 0, *shared)), (0, 0, *shared)))


def jax_scan(algorithm, parameters, stream, fused):
    """`jit(vmap(scan))`, with dot products as `@` or `fused` by hand. The faster one counts."""
    others = {name: value for name, value in parameters.items() if name != "lambda_"}
    function = _jax_function(algorithm, fused)
    return np.asarray(function(parameters["lambda_"][:, 0], others, *vars(stream).values()))
