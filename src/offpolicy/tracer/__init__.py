"""Turns a rule into a graph, by calling it on symbols, and simplifies that graph."""
