"""Draws the figures from the tables.

The work is in offpolicy/pipeline/steps/draw.py.
"""

from offpolicy.launch.job import do_job

do_job("draw")
