"""A rule as a graph: called on symbols, then simplified."""
