"""Turns the shards into summary, runs, curves and best.

The work is in offpolicy/pipeline/steps/reduce.py.
"""

from offpolicy.launch.job import do_job

do_job("reduce")
