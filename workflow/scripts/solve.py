"""Solves the task exactly: its values, and each winner's fixed point.

The work is in offpolicy/pipeline/steps/solve.py.
"""

from offpolicy.launch.job import do_job

do_job("solve")
