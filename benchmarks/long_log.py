"""The memory that a long, wide log takes: python -m benchmarks.long_log

It needs 5 GB in the temporary folder, and a few minutes.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.processes import fresh_run

STEPS, SIZE, ACTIVE = 10**7, 10**6, 32
# A job's peak counts that of the process which started it, so this one stays small.
BATCH = 50_000
STUDY = """
task: {stream: log.parquet, evaluation: states.parquet}
rerun_runs: 0
algorithms:
  td: {alpha: 2^-9 .. 2^-6, lambda: [0, 0.9]}
  gtd: {alpha: 2^-14 .. 2^-7, lambda: 0.9, eta: [0.01, 0.1]}
"""


def listed(rows):
    return pa.FixedSizeListArray.from_arrays(rows.ravel().astype(np.int32), ACTIVE)


def batch(generator):
    """As under tile coding: a feature from each tiling, of which a third change at a step."""
    share = SIZE // ACTIVE
    fresh = generator.integers(share, size=(BATCH + 1, ACTIVE)) + share * np.arange(ACTIVE)
    changed = np.where(generator.random(fresh.shape) < 1 / 3, np.arange(BATCH + 1)[:, None], 0)
    lists = np.take_along_axis(fresh, np.maximum.accumulate(changed), axis=0)
    return pa.table(
        {
            "active": listed(lists[:-1]),
            "active_next": listed(lists[1:]),
            "reward": generator.normal(1, 1, BATCH),
            "gamma": np.where(np.arange(BATCH) % 200 == 199, 0, 0.9),
            "pi": generator.choice([0.4, 0.6], BATCH),
            "b": np.full(BATCH, 0.5),
        }
    )


def main():
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder, states = Path(name), batch(generator)[:500]
        pq.write_table(
            pa.table({"active": states["active"], "value": np.full(500, 9.5)}),
            folder / "states.parquet",
        )
        with pq.ParquetWriter(folder / "log.parquet", states.schema) as writer:
            for _ in range(STEPS // BATCH):
                writer.write_table(batch(generator))
        (folder / "study.yaml").write_text(STUDY)
        usage = fresh_run(folder / "study.yaml", "-j1", "--no-figures")
    print(usage.output.splitlines()[0])
    print(f"{ACTIVE} of {SIZE:,} features active: {usage} in the largest process")


if __name__ == "__main__":
    main()
