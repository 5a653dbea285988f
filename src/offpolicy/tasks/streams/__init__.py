"""Tasks with no MDP: streams of transitions, logged or simulated."""
