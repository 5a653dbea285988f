"""Selects each label's winners, and simulates them on unseen runs.

The work is in offpolicy/pipeline/steps/rerun.py.
"""

from offpolicy.launch.job import do_job

do_job("rerun")
