"""Passes on `rolled_out`, which tasks/gymnasium/preparing.py defines."""

from offpolicy.tasks.gymnasium.preparing import rolled_out

__all__ = ["rolled_out"]
