"""Compiles a traced rule, and runs it for many instances at once.

These words have one meaning throughout the engine.

What is learned from:
    instance    A rule with one value for each of its parameters.
    outcome     One thing that can happen in a step: a state, an action and what follows.
    update      A step at which the target is active, so that the rule is called.
    stretch     As many consecutive updates of a run as are held in memory at a time. A stream's
                is an array of step records.

What is measured:
    evaluation  A moment at which the error is taken: by default, before every step.
    segment     Consecutive evaluations whose errors are summed into one point of a curve.
    edges       The numbers of evaluations at which one segment ends and the next begins.

How it is computed:
    kernel      The machine code of one rule. The dense one updates all features at each step,
                and the sparse one only those that the step lists.
    lane        One element of the CPU's vectors. It holds one instance on one run.
    group       The lanes that are updated together, by the same instructions. A group of one
                lane puts neighbouring elements of its arrays in the CPU's vectors instead.
    tile        The groups whose state fits in the cache. They go through a run together.
"""
