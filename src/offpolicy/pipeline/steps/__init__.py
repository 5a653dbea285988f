"""The steps after the shards, each a module with a `write(folder, experience, draft, cores)`.

A step is done again when any code that its module imports has changed.
"""
