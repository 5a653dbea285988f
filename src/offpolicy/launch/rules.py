"""Keeps users' copies of the Snakefile working, which import `study_of` from here."""

from offpolicy.launch.snakemake.snakefile import study_of as study_of
