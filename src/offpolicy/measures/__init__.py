"""Defines the errors by which weights are scored."""
