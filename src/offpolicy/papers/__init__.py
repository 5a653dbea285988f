"""Holds all that is about one publication, in a folder for each."""
