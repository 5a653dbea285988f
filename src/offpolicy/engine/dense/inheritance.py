"""Hands the kernels that one job compiled on to later jobs of the same command, in memory.

A rerun is often over in less time than its own kernel would take to compile. Any use of the lanes
gives the same numbers, so it starts on the sweep's kernel.
"""

from collections import deque
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The command imports this, and may have no use for LLVM.
    from offpolicy.engine.data.kernel_layout import Layout
    from offpolicy.engine.dense.lanes import LaneUse
    from offpolicy.tracer.graph import Graph

    DenseKernel = Any  # Its module imports this one.
    Bequest = tuple[Graph, Layout, LaneUse, DenseKernel]

MOST_KERNELS = 2000  # That a process keeps.
compiled_here: "deque[Bequest]" = deque(maxlen=MOST_KERNELS)
_inherited: "dict[tuple[Graph, Layout], dict[LaneUse, DenseKernel]]" = {}


def inherit(bequests: "list[Bequest]") -> None:
    """Takes in another process's kernels, for this one and for those that it forks from now on."""
    for graph, layout, lanes, kernel in bequests:
        if len(_inherited) < MOST_KERNELS:
            _inherited.setdefault((graph, layout), {})[lanes] = kernel


def inherited(graph: "Graph", layout: "Layout") -> "dict[LaneUse, DenseKernel]":
    """Returns the kernels that earlier jobs compiled for a rule and a layout."""
    return _inherited.get((graph, layout), {})
