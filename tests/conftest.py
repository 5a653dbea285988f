import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis
import pytest

from support import stopping_at_the_tables

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """Spares the garbage collector, which would take a tenth of the tests' time."""
    gc.freeze()  # The modules and the tests stay to the end.
    gc.set_threshold(20_000)


@pytest.fixture
def no_statistics():
    """Makes each run of a test stop at best.parquet."""
    with stopping_at_the_tables():
        yield


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
