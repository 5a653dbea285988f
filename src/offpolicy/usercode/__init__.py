"""Loads, inspects and packs a user's functions, so that jobs can run them."""
