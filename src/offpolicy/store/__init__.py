"""Reads and writes the result folder, and defines its tables and their versions."""
