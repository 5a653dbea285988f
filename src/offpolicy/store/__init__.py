"""The result folder: its schemas, reading, writing and versions."""
