"""Reads a user's log of transitions, for a finite task or as a stream."""
