"""Solves what can be solved from a finite task's model."""
