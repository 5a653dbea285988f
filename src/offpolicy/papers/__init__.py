"""All that is about one publication, in a folder for each."""
