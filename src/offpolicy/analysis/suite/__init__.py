"""Works out the statistics that compare labels across many tasks."""
