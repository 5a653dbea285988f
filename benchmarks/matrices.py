"""Rules with a matrix, beside a NumPy loop on one BLAS thread: python -m benchmarks.matrices

Each loop is written by hand for its rule, and updates its matrices in place by BLAS's `dger`. Many
instances share any matrix that does not depend on α. If each has its own, NumPy takes them in turn
or as one stack, whichever is quicker. The error is taken twice a run, and not by NumPy.
"""

from benchmarks import engine  # isort: skip (It limits the threads, before NumPy starts.)

import time
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg.blas import dger

import offpolicy
from benchmarks import chosen
from offpolicy.algorithms import rules
from offpolicy.common.formatting import aligned
from offpolicy.engine.dense.learners import DenseLearners
from offpolicy.engine.playback import TablePlayback
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.kinds import source_of

LAMBDA, STATES, MANY = 0.5, 12, 16
WIDTHS = (8, 32, 128, 500, 1024, 2048)
WIDEST_STACKED = 128  # A stack of wider matrices is slower than taking them in turn.


@offpolicy.algorithm(vectors="b", matrices="A")
def model_td(s, t, alpha):
    s.A += np.outer(t.rho * t.x, t.x - t.gamma_next * t.x_next)
    s.b += t.rho * t.r * t.x
    s.w += alpha / (t.step + 1) * (s.b - s.A @ s.w)


@offpolicy.algorithm(vectors="b", matrices="A")
def solved(s, t, alpha):
    s.A += np.outer(t.rho * t.x, t.x - t.gamma_next * t.x_next)
    s.b += t.rho * t.r * t.x
    s.w = np.linalg.solve(s.A + np.eye(len(s.w)) / alpha, s.b)


@offpolicy.algorithm(matrices="M")
def squared(s, t, alpha):
    s.M += np.outer(alpha * t.x, t.x) - s.M @ s.M
    s.w += t.rho * rules.td_error(s.w, t) * (s.M @ t.x)


def add_outer(matrix, scale, a, b):
    dger(scale, b, a, a=matrix.T, overwrite_a=True)  # BLAS keeps a matrix by columns.


def written_zeros(*shape):
    return np.full(shape, 0.0)  # Unlike np.zeros, it has all its pages before the clock starts.


# Each of these returns a function that takes a step, and the weights as instance × feature.


def numpy_lstd(size, alphas):
    (alpha,), w, z, c = alphas, np.zeros(size), np.zeros(size), written_zeros(size, size)

    def step(t):
        z[:] = t.rho * (t.gamma * LAMBDA * z + t.x)
        change = t.x - t.gamma_next * t.x_next
        gain = alpha * z + c @ z
        gain /= 1 + change @ gain
        w[:] += (t.r - w @ change) * gain
        add_outer(c, -1, gain, alpha * change + change @ c)

    return step, w[None]


def stacked_lstd(size, alphas):
    w, z, alpha = np.zeros((len(alphas), size)), np.zeros(size), alphas[:, None]
    c = written_zeros(len(alphas), size, size)

    def step(t):
        z[:] = t.rho * (t.gamma * LAMBDA * z + t.x)
        change = t.x - t.gamma_next * t.x_next
        gain = alpha * z + c @ z
        gain /= (1 + gain @ change)[:, None]
        w[:] += (t.r - w @ change)[:, None] * gain
        c[:] -= np.einsum("ki,kj->kij", gain, alpha * change + change @ c)

    return step, w


def numpy_lspe(size, alphas):
    w, z, b = np.zeros((len(alphas), size)), np.zeros(size), np.zeros(size)
    a, c = written_zeros(2, size, size)

    def step(t):
        z[:] = t.rho * (t.gamma * LAMBDA * z + t.x)
        add_outer(a, 1, z, t.x - t.gamma_next * t.x_next)
        b[:] += t.r * z
        residual = b - w @ a.T
        gain = t.x + c @ t.x
        add_outer(c, -1 / (1 + t.x @ gain), gain, gain)
        w[:] += alphas[:, None] * (residual + residual @ c.T)

    return step, w


def numpy_model_td(size, alphas):
    w, b, a = np.zeros((len(alphas), size)), np.zeros(size), written_zeros(size, size)

    def step(t):
        add_outer(a, t.rho, t.x, t.x - t.gamma_next * t.x_next)
        b[:] += t.rho * t.r * t.x
        w[:] += alphas[:, None] / float(t.step + 1) * (b - w @ a.T)

    return step, w


def numpy_solved(size, alphas):
    w, b, a = np.zeros(size), np.zeros(size), np.eye(size) / alphas

    def step(t):
        add_outer(a, t.rho, t.x, t.x - t.gamma_next * t.x_next)
        b[:] += t.rho * t.r * t.x
        w[:] = np.linalg.solve(a, b)

    return step, w[None]


def numpy_squared(size, alphas):
    (alpha,), w, m = alphas, np.zeros(size), written_zeros(size, size)

    def step(t):
        m[:] -= m @ m
        add_outer(m, alpha, t.x, t.x)
        w[:] += t.rho * (t.r + t.gamma_next * (w @ t.x_next) - w @ t.x) * (m @ t.x)

    return step, w[None]


@dataclass
class Case:
    algorithm: object
    alone: object  # NumPy's loop for one instance,
    together: object = None  # and for many.
    shares: bool = False  # All instances have the same matrices.
    power: int = 2  # Of the width, in the cost of a step.
    widths: tuple = WIDTHS


CASES = {
    "LSTD": Case(rules.lstd, numpy_lstd, stacked_lstd),
    "LSPE": Case(rules.lspe, numpy_lspe, numpy_lspe, shares=True),
    "w += α(b − Aw)": Case(model_td, numpy_model_td, numpy_model_td, shares=True),
    "M @ M": Case(squared, numpy_squared, power=3, widths=WIDTHS[:4]),
    "np.linalg.solve": Case(solved, numpy_solved, power=3, widths=WIDTHS[:4]),
}


def ring(size):
    """A few states with dense features, so that the error costs next to nothing."""
    features = np.random.default_rng(0).normal(size=(STATES, size)) / np.sqrt(size)
    moves = [
        {"state": state, "action": action, "next": (state + move) % STATES, "reward": 1 + state % 3}
        for state in range(STATES)
        for action, move in enumerate((1, 5))
    ]
    policies = {"behaviour": "uniform", "target": {"default": [0.4, 0.6]}}
    return offpolicy.Task(
        states=STATES,
        actions=2,
        gamma=0.9,
        start=0,
        transitions=moves,
        features=features,
        **policies,
    )


def numpy_seconds(loop, size, alphas, transitions, expected):
    """For all the steps of one instance."""
    step, weights = loop(size, alphas)
    start = time.process_time()
    for t in transitions:
        step(t)
    seconds = time.process_time() - start
    np.testing.assert_allclose(weights, expected[: len(alphas)], rtol=1e-7, atol=1e-10)
    return seconds / len(alphas)


def microseconds(case, size, instances):
    """Of the engine and of NumPy, for one instance-step."""
    least = 20 if case.power == 2 else 3
    steps = int(np.clip(1e8 / instances / size**case.power, least, 2000))
    alphas = np.linspace(0.01, 0.02, instances)
    grid = {"algorithm": case.algorithm, "alpha": alphas}
    if "lambda_" in case.algorithm.parameters:
        grid["lambda"] = LAMBDA
    keys = {"task": ring(size), "steps": steps, "evaluate_every": steps // 2}
    experiment = read_experiment(keys | {"algorithms": {"a": grid}})
    label, (trajectory,) = experiment.labels["a"], source_of(experiment).trajectories(0)
    work = partial(DenseLearners(label.program, label.parameters).final_weights, trajectory)
    weights, transitions = work(), list(TablePlayback(trajectory))

    loops = [(case.alone, alphas[:1])]
    if instances > 1 and case.together and (case.shares or size <= WIDEST_STACKED):
        loops.append((case.together, alphas))
    ours = theirs = np.inf
    for _ in range(3):  # In turns, so that a busy moment falls on both.
        start = time.process_time()
        work()
        ours = min(ours, (time.process_time() - start) / instances)
        for loop, some in loops:
            theirs = min(theirs, numpy_seconds(loop, size, some, transitions, weights))
    return ours / steps * 1e6, theirs / steps * 1e6


def main():
    engine.pin_to_one_core()
    print("CPU microseconds for one instance-step, after checking that both agree:\n")
    rows = [["case", "features", "engine, 1 instance", "NumPy", f"engine, {MANY}", "NumPy"]]
    for name in chosen(CASES):
        for size in CASES[name].widths:
            rows.append([name, f"{size:,}"])
            for instances in (1, MANY):
                ours, theirs = microseconds(CASES[name], size, instances)
                rows[-1] += [f"{ours:,.2f}", f"{theirs:,.2f} ({theirs / ours:,.2f}×)"]
    print(aligned(rows))


if __name__ == "__main__":
    main()
