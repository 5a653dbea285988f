"""The report and the exported table of winners."""
