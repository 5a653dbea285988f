"""Defines the contract of an update rule, and holds the built-in rules."""
