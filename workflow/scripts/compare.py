"""Compares the labels across the tasks.

The work is in offpolicy/pipeline/steps/compare.py.
"""

from offpolicy.launch.job import do_job

do_job("compare")
