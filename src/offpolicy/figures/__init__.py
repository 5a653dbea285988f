"""Draws figures from the stored tables alone."""
