"""Parses the arguments of the `offpolicy` command, and prints its answers."""
