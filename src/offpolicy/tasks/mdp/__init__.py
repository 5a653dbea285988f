"""Finite MDPs: how they are described, checked and solved."""
