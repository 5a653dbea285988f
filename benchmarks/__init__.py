"""Speed and memory, as ratios within one run. See docs/performance.md."""

import sys


def chosen(names):
    """The cases whose names contain a word of the command line, or else all."""
    words = [word.lower() for word in sys.argv[1:]] or [""]
    found = [name for name in names if any(word in name.lower() for word in words)]
    return found or sys.exit(f"No such case. There are: {'; '.join(names)}")
