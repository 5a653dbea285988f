"""Holds what every folder may use: errors, array types, digests, text and formatting."""
