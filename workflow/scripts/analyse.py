"""Works out the intervals, the differences and the tiers.

The work is in offpolicy/pipeline/steps/analyse.py.
"""

from offpolicy.launch.job import do_job

do_job("analyse")
