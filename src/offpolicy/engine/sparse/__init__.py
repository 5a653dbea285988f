"""Builds and runs the kernel that updates only the features that a stream's step lists.

Take TD(λ) with tile coding. Where x is 0, a step does z ← ργλ·z and then w ← w + αδ·z. That is one
2 × 2 matrix on the feature's (w, z), and it is the same for all such features. So the kernel only
multiplies these matrices together, and applies their product when it next needs the feature.

    listed        A feature is listed at a step if it is 1 in x, in x′, or in any earlier features
                  that the rule reads.
    idle          A feature is idle at a step that does not list it.
    idle matrix   What one step does to the state (w, z, v, …) of every idle feature.
    sparse step   A step that touches only the listed features.
    full step     A step over all features, as NumPy takes it.
    doubt         A scalar that is 0 while the sparse step can be trusted. A lane in which it is
                  anything else takes a full step instead.

`splitting.py` derives both steps from a rule's graph, `kernel.py` emits them, and `learners.py`
runs them. Begin with those three.
"""
