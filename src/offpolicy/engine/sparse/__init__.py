"""The kernel that updates only the features that a step lists."""
