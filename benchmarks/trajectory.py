"""`Results.trajectory`, compiled and on NumPy: python -m benchmarks.trajectory"""

from benchmarks import engine  # isort: skip (It limits the threads, before NumPy starts.)

import time
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks import chosen
from offpolicy.api import sweep
from offpolicy.common.formatting import aligned
from offpolicy.simulation import inspection

STEPS = 20_000
CASES = {
    "Collision": ("collision", 1),
    "Collision, every=100": ("collision", 100),
    "Mountain Car": ("mountain_car", 1),
}


def seconds(task, every):
    """Of the first call, which compiles, of a later one, and of one on NumPy."""
    grid = {"alpha": 2**-9, "lambda_": 0.5, "eta": 1}
    results = sweep("gtd", task, runs=1, steps=STEPS, progress=False, **grid)
    work = partial(results.trajectory, "gtd", every=every)
    start = time.process_time()
    work()
    first = time.process_time() - start
    compiled, later = engine.timed(work, repeats=3)
    with patch.object(inspection, "_on_the_kernel", return_value=None):
        uncompiled, on_numpy = engine.timed(work, repeats=1)
    np.testing.assert_allclose(compiled["ve"], uncompiled["ve"], rtol=1e-9)
    return first, later, on_numpy


def main():
    engine.pin_to_one_core()
    print(f"CPU seconds for {STEPS:,} steps of GTD(λ), after checking that both agree:\n")
    rows = [["case", "first call", "later calls", "on NumPy"]]
    for name in chosen(CASES):
        first, later, on_numpy = seconds(*CASES[name])
        times = f"{on_numpy:.2f} ({on_numpy / later:,.0f}×)"
        rows.append([name, f"{first:.3f}", f"{later:.3f}", times])
    print(aligned(rows))


if __name__ == "__main__":
    main()
