"""Has a module for each step, whose `write` does it. An edit to what it imports redoes the step."""
