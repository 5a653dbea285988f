"""Rolls out a Gymnasium environment, and values its evaluation states.

The work is in offpolicy/pipeline/steps/rollout.py.
"""

from offpolicy.launch.job import do_job

do_job("rollout")
