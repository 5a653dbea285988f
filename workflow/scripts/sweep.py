"""Simulates a share of the instances, and writes their shards.

The work is in offpolicy/pipeline/steps/sweep.py.
"""

from offpolicy.launch.job import do_job

do_job("sweep")
