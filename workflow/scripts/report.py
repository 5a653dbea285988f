"""Writes report.html and the table of winners.

The work is in offpolicy/pipeline/steps/report.py.
"""

from offpolicy.launch.job import do_job

do_job("report")
