"""The statistics that compare labels across many tasks."""
