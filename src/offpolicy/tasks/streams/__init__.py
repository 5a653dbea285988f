"""Holds the tasks that have no MDP: streams of transitions, logged or simulated."""
