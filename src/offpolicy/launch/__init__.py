"""Runs a plan's jobs, by itself or through Snakemake, which no other folder knows."""
