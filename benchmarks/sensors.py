"""Many questions of one log of sensors: python -m benchmarks.sensors

Each of 20 sensors is predicted with 3 discounts from all 20, on 10⁶ rows of a CSV file. Then the
rows and the questions are cut to a third, to show how the time grows. It takes about eight minutes.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.processes import fresh_run

SENSORS = [f"sensor_{number}" for number in range(20)]
ROWS, GAMMAS = 10**6, [0.5, 0.9, 0.99]
BATCH = 10_000  # A job's peak counts that of the process which started it, so this one stays small.
STUDY = """
tasks:
  robot:
    stream: log.csv
    state: {sensors}
    cumulant: {sensors}
    gamma: {gammas}
    features: {{tilings: 4, tiles: 8, separately: true}}
runs: 2
measures: return_error
algorithms:
  td: {{alpha: 2^-11 .. 2^-8, lambda: [0, 0.9]}}
"""


def write_log(file, rows):
    """Each sensor is a noisy wave with a period of its own."""
    generator = np.random.default_rng(0)
    speeds = generator.uniform(0.01, 0.2, len(SENSORS))
    with file.open("w") as log:
        print("time", *SENSORS, sep=",", file=log)
        for first in range(0, rows, BATCH):
            times = np.arange(first, min(first + BATCH, rows))
            waves = np.sin(times[:, None] * speeds)
            readings = waves + generator.normal(0, 0.1, waves.shape)
            np.savetxt(log, np.column_stack([times / 10, readings]), "%.4f", ",")


def main():
    whole = None
    for rows, gammas in ((ROWS, GAMMAS), (ROWS // 3, GAMMAS), (ROWS, GAMMAS[1:2])):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_log(folder / "log.csv", rows)
            (folder / "study.yaml").write_text(STUDY.format(sensors=SENSORS, gammas=gammas))
            usage = fresh_run(folder / "study.yaml", "-j2", "--no-figures")
        whole = whole or usage
        questions = len(SENSORS) * len(gammas)
        share = usage.cpu / whole.cpu
        print(f"{rows:>9,} rows × {questions} questions: {usage}, {share:.2f} of the first's CPU")


if __name__ == "__main__":
    main()
