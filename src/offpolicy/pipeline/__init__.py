"""Decides what is left to do, and does one job."""
