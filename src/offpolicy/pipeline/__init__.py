"""Decides what is left to do, and does one job.

These words have one meaning throughout the pipeline:

    study       One experiment on one task. It has a folder of its own.
    suite       All the studies of one command: several if the experiment has `tasks`.
    step        A stage of the workflow, such as `sweep` or `draw`. It is no time step here.
    label       One entry under `algorithms`: a rule with its grid of instances.
    shard       A file of results, for some instances of one label on some runs.
    work item   What a job does at a time: one shard, or all of another step for one folder.
    job         The work items that one process, or one job on a cluster, is given.
    chunk       A job of the sweep.
    receipt     A file that says from which inputs and code a step made its outputs.
    origin      All that a study's shards are made from, in parts that can be compared.
    record      The `resolved.yaml` from which a study can be repeated.
"""
