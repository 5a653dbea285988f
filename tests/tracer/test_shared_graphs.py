"""Tasks of different sizes share a built-in rule's graph only where it is the same."""

import pytest

from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.tracer import tracing

from support import named, values_for


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_remembered_graph_is_the_one_that_tracing_gives(name, monkeypatch):
    def traced(size):
        grid = {parameter: (value,) for parameter, value in values_for(name).items()}
        return tracing.trace(named(name), [grid], size, built_in=True).graphs

    sizes = 1, 2, 3, 16, 100
    remembered = list(map(traced, sizes))
    for size, graphs in zip(sizes, remembered, strict=True):
        monkeypatch.setattr(tracing, "_built_in_graphs", {})
        assert traced(size) == graphs
