"""Builds and runs the kernel that updates every feature at every step."""
