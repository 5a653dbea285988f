"""Describes, checks and solves finite MDPs."""
