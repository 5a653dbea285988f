"""From an experiment to its tables: chunks, shards, reduction, selection and rerun."""
