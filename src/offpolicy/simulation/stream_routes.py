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

    chunked: Bools  # Through the sparse kernel, a chunk of the run at a time.
    in_memory: Bools  # As on a finite task, with the whole run in memory and dense features.
    stepwise: Bools  # Uncompiled, with one step's features made dense at a time.
    obstacle: str  # What keeps some instances from the sparse kernel, where that would be better.


def routes_of(stream: Stream, steps: int, program: Program, parameters: Columns) -> Routes:
    """Returns the routes of the instances with these parameters, through runs of `steps` steps."""
    chunked = np.zeros(instance_count(parameters), bool)
    obstacle = ""
    is_too_wide = stream.size > WIDEST_DENSE
    wants_chunks = bool(stream.active and stream.is_wide) or stream.is_long(steps)
    if wants_chunks or is_too_wide:
        obstacles = sparse_obstacles(program, parameters, bool(stream.active))
        chunked = (obstacles == "") & wants_chunks
        obstacle = max(obstacles)
    return Routes(chunked, ~chunked & (not is_too_wide), ~chunked & is_too_wide, obstacle)
