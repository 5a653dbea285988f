"""Compiles a program, and runs it for many instances at once."""
