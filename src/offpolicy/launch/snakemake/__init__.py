"""Runs a plan through Snakemake, which no other folder knows."""
