"""The errors by which weights are scored."""
