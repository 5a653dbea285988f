"""The contract of an update rule, and the built-in rules."""
