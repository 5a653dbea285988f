"""Ghiassian & Sutton (2021): the claims and the figures of the Collision study."""
