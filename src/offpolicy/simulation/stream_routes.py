"""Decides by which of three routes each instance goes through a stream's runs."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Bools, Columns
from offpolicy.engine.sparse.splitting import sparse_obstacles
from offpolicy.tasks.streams.steps import WIDEST_DENSE
from offpolicy.tasks.streams.stream import Stream
from offpolicy.tracer.program import Program, instance_count


@dataclass(frozen=True)
class Routes:
    """Says, for each instance, which one route it takes."""

    sparse: Bools  # Through the sparse kernel, a stretch of the run at a time.
    in_memory: Bools  # As on a finite task, with the whole run in memory and dense features.
    stepwise: Bools  # Uncompiled, with one step's features made dense at a time.
    obstacle: str  # What keeps some instances from the sparse kernel, where that would be better.


def routes_of(stream: Stream, steps: int, program: Program, parameters: Columns) -> Routes:
    """Returns the routes of the instances with these parameters, through runs of `steps` steps."""
    sparse = np.zeros(instance_count(parameters), bool)
    obstacle = ""
    is_too_wide = stream.size > WIDEST_DENSE
    wants_sparse = bool(stream.active and stream.is_wide) or stream.is_long(steps)
    if wants_sparse or is_too_wide:
        obstacles = sparse_obstacles(program, parameters, bool(stream.active))
        sparse = (obstacles == "") & wants_sparse
        obstacle = max(obstacles)
    return Routes(sparse, ~sparse & (not is_too_wide), ~sparse & is_too_wide, obstacle)
