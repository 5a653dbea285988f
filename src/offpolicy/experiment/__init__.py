"""Checks an experiment's keys, and resolves them into instances and runs."""
