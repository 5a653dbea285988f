"""Reads what users write and save: YAML, tables, arrays and rule files."""
