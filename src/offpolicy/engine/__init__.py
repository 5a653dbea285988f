"""Runs an update rule for many instances at once: trace, simplify, emit, compile."""
