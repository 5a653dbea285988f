"""Keeps Python's collector from going through objects that are all still in use."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def loading() -> Iterator[None]:
    """Spares the collector while modules are imported, which makes objects and no garbage."""
    with collector_paused():
        yield
        gc.freeze()
