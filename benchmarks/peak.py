"""The core's measured peak of multiply-adds."""

import time

import numpy as np
from llvmlite import ir

from offpolicy.engine.llvm.native import FLOAT, Function, register_width

# Enough independent chains to fill two pipelines of four or five stages.
CHAINS = 12


def fma_per_second():
    vector = ir.VectorType(FLOAT, register_width())
    f = Function(values=np.float64, count=None)
    start = [f.load(f.args["values"], k, vector) for k in range(CHAINS + 1)]
    factor = start.pop()
    ends = f.loop(0, f.args["count"], lambda _, *xs: [f.fma(x, factor, factor) for x in xs], start)
    for k, end in enumerate(ends):
        f.store(end, f.args["values"], k)
    code, values, count = f.compile(), np.full((CHAINS + 1) * vector.count, 0.5), 50_000_000
    timings = []
    for _ in range(3):
        began = time.process_time()
        code(code.bind(values=values, count=count))
        timings.append(time.process_time() - began)
    return count * CHAINS * vector.count / min(timings)
