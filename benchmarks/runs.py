"""Few instances and many runs, beside JAX on one core: python -m benchmarks.runs

`offpolicy.sweep` is timed whole: sampling, the sweep, the rerun of its winners, the exact analysis,
the statistics and the files. JAX samples, and does the sweep and the rerun.
"""

from benchmarks import engine  # isort: skip (It limits the threads, before NumPy starts.)

import time
from functools import partial

import numpy as np

from benchmarks import chosen
from benchmarks.processes import apart
from offpolicy.api import sweep
from offpolicy.common.formatting import aligned
from offpolicy.tasks.task import builtin_task

SHAPES = {
    "1 × 1,000 × 20,000": (1, 1000, 20_000),
    "12 × 500 × 3,000": (12, 500, 3000),
    "1 × 10,000 × 100": (1, 10_000, 100),
}
LAMBDA, ETA = 0.9, 1.0
TURNS = 4


def ours(alpha, runs, steps):
    return sweep(
        "gtd", alpha=alpha, lambda_=LAMBDA, eta=ETA, runs=runs, steps=steps, progress=False
    )


def theirs(alpha, runs, steps, packed):
    """Instance × run: the sweep's `auc`."""
    from benchmarks.jax_runs import jax, sweep

    def scores(seed, alpha):
        key, mu = jax.random.key(seed), builtin_task("collision").mu
        return jax.device_get(sweep(key, alpha, LAMBDA, ETA, mu, runs, steps, packed))[:2]

    auc, final = scores(0, alpha)
    scores(1, alpha[np.unique([auc.mean(axis=1).argmin(), final.mean(axis=1).argmin()])])
    return auc


def assert_alike(results, auc):
    """Their random numbers differ, so the means can only agree within their standard errors."""
    summary = results.table("summary").to_pydict()
    noise = np.hypot(summary["auc_stderr"], auc.std(axis=1) / np.sqrt(auc.shape[1]))
    assert np.all(abs(auc.mean(axis=1) - summary["auc_mean"]) < 4 * noise)


def seconds(instances, runs, steps):
    """Of the first call and of the quickest later one: ours, and then JAX's faster form."""
    import jax  # noqa: F401 (Loading it is no part of its first call.)

    engine.pin_to_one_core()
    shape = 2.0 ** np.linspace(-9, -6, instances), runs, steps
    rivals = [partial(ours, *shape), *(partial(theirs, *shape, form) for form in (False, True))]
    timings, results = np.empty((TURNS, len(rivals))), {}
    for turn, k in np.ndindex(timings.shape):  # In turns, so that a busy moment falls on all.
        start = time.process_time()
        results[k] = rivals[k]()
        timings[turn, k] = time.process_time() - start
    assert_alike(results[0], results[1])
    assert_alike(results[0], results[2])
    return [(row[0], row[1:].min()) for row in (timings[0], timings[1:].min(axis=0))]


def main():
    print("CPU seconds for GTD(λ) on Collision, after checking that both agree:\n")
    rows = [["instances × runs × steps", "first call", "JAX", "later calls", "JAX"]]
    for name in chosen(SHAPES):
        rows.append([name])
        for own, jax in apart(seconds, *SHAPES[name]):
            rows[-1] += [f"{own:.2f}", f"{jax:.2f} ({jax / own:.1f}×)"]
    print(aligned(rows))


if __name__ == "__main__":
    main()
