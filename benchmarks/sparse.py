"""Wide, sparse features beside JAX and C, on one core: python -m benchmarks.sparse

All three learn from the same steps in memory, and take the error once, after the last.
"""

from benchmarks import engine  # isort: skip (It limits the threads, before NumPy starts.)

import ctypes
import subprocess
import tempfile
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np

from offpolicy.common.formatting import aligned
from offpolicy.engine.data.streamed_run import StreamedRun
from offpolicy.engine.llvm.native import host
from offpolicy.engine.sparse.learners import SparseLearners
from offpolicy.experiment.reading import read_experiment
from offpolicy.measures.forms import sampled_measures
from offpolicy.tasks.streams.steps import step_type, stretch_rows
from offpolicy.tasks.streams.stream import Evaluation

ACTIVE, SIZES, STEPS = 10, (1024, 65_536), 200_000
ALPHAS, ETA = 2.0 ** np.linspace(-16, -8.5, 16), 0.5
METHODS = {"TD(0)": ("td", 0), "TD(0.9)": ("td", 0.9), "GTD(0.9)": ("gtd", 0.9)}
# JAX's traces are dense, so with them it is timed on fewer steps.
JAX_FEATURE_STEPS = 2**24


def walk(size):
    """As under tile coding: a feature from each tiling, of which a third change at a step."""
    generator, share = np.random.default_rng(0), size // ACTIVE
    fresh = generator.integers(share, size=(STEPS + 1, ACTIVE)) + share * np.arange(ACTIVE)
    changed = np.where(generator.random(fresh.shape) < 1 / 3, np.arange(STEPS + 1)[:, None], 0)
    lists = np.take_along_axis(fresh, np.maximum.accumulate(changed), axis=0)
    steps = np.zeros(STEPS, step_type(size, ACTIVE))
    steps["active"], steps["active_next"] = lists[:-1], lists[1:]
    steps["reward"] = generator.normal(1, 1, STEPS)
    steps["gamma"] = np.where(generator.random(STEPS) < 1 / 200, 0, 0.99)
    steps["pi"], steps["b"] = generator.choice([0.45, 0.55], STEPS), 0.5
    return steps


@dataclass
class Contest:
    algorithm: str
    lambda_: float
    size: int
    steps: np.ndarray

    def __post_init__(self):
        grid = {"alpha": ALPHAS, "lambda": self.lambda_}
        grid |= {"eta": ETA} if self.algorithm == "gtd" else {}
        keys = {"task": "mountain_car", "algorithms": {self.algorithm: grid}}
        label = read_experiment(keys).labels[self.algorithm]
        self.sweep = SparseLearners(label.program, label.parameters, self.size, ACTIVE)
        ones = np.ones(100)
        states = Evaluation(self.steps["active"][:100], 60 * ones, ones, ones)
        self.measures = sampled_measures(("ve",), self.size, states, None)

    def errors(self, weights):
        return self.measures.errors(weights[:, self.measures.columns])[0]

    def engine(self, count=STEPS):
        rows, never = stretch_rows(self.steps.dtype), np.zeros(0, int)
        *earlier, last = np.split(self.steps[:count], range(rows, count, rows))
        stretches = [*((steps, never) for steps in earlier), (last, np.array([len(last)]))]
        run = StreamedRun(lambda: stretches, self.measures, np.array([0, 1]), np.ones(3), 0)
        return self.sweep.error_sums(run)[0, 0]

    def c(self, name):
        weights = np.zeros((len(ALPHAS), self.size))
        for alpha, w in zip(ALPHAS, weights, strict=True):
            sizes, rates = (STEPS, self.size), (alpha, self.lambda_, ETA)
            problem = Problem(self.steps.ctypes.data, *sizes, *rates, w.ctypes.data)
            getattr(c_loops(), name)(ctypes.byref(problem))
        return self.errors(weights)

    def jax(self, count):
        steps = self.steps[:count]
        gamma = np.append(0, steps["gamma"][:-1])
        columns = steps["active"], steps["active_next"], steps["reward"], gamma, steps["gamma"]
        learn = jax_scan(self.algorithm, self.lambda_, self.size)
        return self.errors(np.asarray(learn(*columns, steps["pi"] / steps["b"])).T)

    def nanoseconds(self):
        """For one instance-step, by rival. They take turns, so that a busy moment falls on all."""
        few = min(STEPS, JAX_FEATURE_STEPS // self.size) if self.lambda_ else STEPS
        rivals = {"engine": (self.engine, STEPS), "JAX": (partial(self.jax, few), few)}
        for way in ("listed", "scaled") if self.lambda_ else ("0",):
            rivals[way] = partial(self.c, f"{self.algorithm}_{way}"), STEPS
        least = dict.fromkeys(rivals, np.inf)
        for _, (name, (work, count)) in product(range(2), rivals.items()):
            errors, seconds = engine.timed(work, 5 if name == "engine" else 1)
            np.testing.assert_allclose(errors, self.engine(count), rtol=1e-9, err_msg=name)
            least[name] = min(least[name], seconds / count / len(ALPHAS) * 1e9)
        return least


class Problem(ctypes.Structure):
    _fields_ = (
        ("steps", ctypes.c_void_p),
        *((name, ctypes.c_long) for name in ("count", "size")),
        *((name, ctypes.c_double) for name in ("alpha", "lambda", "eta")),
        ("weights", ctypes.c_void_p),
    )


@cache
def c_loops():
    source = Path(__file__).with_name("sparse_loops.c")
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/loops.so"
        options = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *options, source, "-o", library], check=True)
        return ctypes.CDLL(library)


@cache
def jax_scan(algorithm, lambda_, size):
    """Feature × α, with gathers and scatters for the features, and one dense trace for all α."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(state, inputs):
        (w, v, z), (x, x_next, reward, gamma, gamma_next, rho) = state, inputs
        change = ALPHAS * (reward + gamma_next * w[x_next].sum(0) - w[x].sum(0))
        if not lambda_:
            return (w.at[x].add(rho * change, unique_indices=True), v, z), None
        z = (rho * gamma * lambda_ * z).at[x].add(rho)
        w += z[:, None] * change
        if algorithm == "gtd":
            w = w.at[x_next].add(-ALPHAS * gamma_next * (1 - lambda_) * (z @ v))
            v = (v + z[:, None] * (ETA * change)).at[x].add(-ETA * ALPHAS * v[x].sum(0))
        return (w, v, z), None

    def learn(*columns):
        zeros = jnp.zeros((size, len(ALPHAS)))
        return jax.lax.scan(step, (zeros, zeros, zeros[:, 0]), columns)[0][0]

    return jax.jit(learn)


def main():
    engine.pin_to_one_core()
    print(f"CPU {host()[0]}, one core. {len(ALPHAS)} step sizes, {ACTIVE} features active.")
    print("CPU nanoseconds for one instance-step, after checking that all agree:\n")
    rows = [["method", "features", "engine", "JAX", "C", "C, scaled traces"]]
    for size, (name, method) in product(SIZES, METHODS.items()):
        ours, *rivals = Contest(*method, size, walk(size)).nanoseconds().values()
        cells = [f"{ns:,.1f} ({ns / ours:,.1f}×)" for ns in rivals]
        rows.append([name, f"{size:,}", f"{ours:.1f}", *cells, ""][:6])
    print(aligned(rows))


if __name__ == "__main__":
    main()
