"""Writes the report, the terminal's summary and the exported table of winners."""
