"""Turns instances and runs into scores, and scores into winners."""
