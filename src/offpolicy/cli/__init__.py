"""The `offpolicy` command, and the only code that knows of Snakemake."""
