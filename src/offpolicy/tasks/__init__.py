"""Holds the tasks that algorithms learn: finite MDPs, streams, and the readers of both."""
