"""The kernel that updates every feature at every step."""
