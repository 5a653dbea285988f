"""Writes the one report on all the tasks, with its figures.

The work is in offpolicy/pipeline/steps/overview.py.
"""

from offpolicy.launch.job import do_job

do_job("overview")
