"""The `offpolicy` command: parses its arguments, and prints."""
