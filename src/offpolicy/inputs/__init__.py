"""Reads file formats, and knows no task."""
