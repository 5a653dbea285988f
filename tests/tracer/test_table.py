"""Each row of the table of operations, in random rules, against NumPy."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.algorithms.counts import arguments
from offpolicy.common.blame import explain
from offpolicy.engine.playback import TablePlayback
from offpolicy.engine.stepping import DenseStepper
from offpolicy.engine.uncompiled import advance, zero_state
from offpolicy.tracer.operations import TABLE
from offpolicy.tracer.tracing import trace

from support import by_step, experience
from tracer import random_rules

STEPS, ROWS_IN_A_RULE = 24, 12
SEEDS = range(int(os.environ.get("OFFPOLICY_TEST_SEEDS", 1)))  # Raise it to search further.
GROUPS = range(-(-len(TABLE) // ROWS_IN_A_RULE))
VALUES = {"alpha": 1.0, "c": 2.0}


def rule_of(lines, outputs):
    body = [*random_rules.INPUTS.splitlines(), *lines, *outputs.values()]
    body += random_rules.ENDING.splitlines()
    source = "def rule(s, t, alpha, c):\n" + "".join(f"    {line}\n" for line in body)
    Path("random_rule.py").write_text(source)
    names = random_rules.MODULES | {
        "quarters": random_rules.quarters,
        "summary": random_rules.summary,
    }
    exec(compile(source, "random_rule.py", "exec"), names)
    return offpolicy.algorithm(vectors="v", matrices="M", scalars=["f", *outputs])(names["rule"])


def on_numpy(rule, trajectory):
    variables, history = zero_state(rule, trajectory.layout.size), []
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for t in TablePlayback(trajectory):
            variables = advance(rule, rule.rule, variables, t, arguments(rule, VALUES))
            history.append(variables)
    return {name: np.array([each[name] for each in history]) for name in variables}


def agreeing_lines(rows, seed, size):
    """Drops each line that NumPy or the tracer refuses, and returns the rows that then agree."""
    writer = random_rules.Writer(np.random.default_rng(seed), size)
    calls = {}
    for operation in rows:
        for _ in range(3):
            calls[writer.add(operation, writer.pick(operation.full_names))] = operation
    lines, outputs = writer.lines, writer.outputs()
    (trajectory,) = by_step(experience({"name": "collision", "features": size}, STEPS))
    # No rule here reads ρ, so one kind of step is enough, and compiles in half the time.
    trajectory = replace(trajectory, layout=replace(trajectory.layout, off_target=False))
    while True:
        rule = rule_of(lines, outputs)
        try:
            expected = on_numpy(rule, trajectory)
            program = trace(rule, [{"alpha": (1.0,), "c": (0.5, 2.0)}], size)
            refusal = program.obstacle
        except offpolicy.InputError:
            raise
        except Exception as fault:
            refusal = explain(fault, "")
        if not refusal:
            break
        line = lines[-1] if "past the limit" in refusal else refusal.splitlines()[-1].strip()
        assert line in lines or line in outputs.values(), refusal
        lines = [each for each in lines if each != line]
        outputs = {name: each for name, each in outputs.items() if each != line}

    stepper = DenseStepper(program, {k: np.array([v]) for k, v in VALUES.items()}, trajectory)
    found = next(stepper.states(updates) for updates, _ in stepper.pieces())
    for name, values in expected.items():
        result = re.compile(rf"\b{name.removeprefix('of_')}\b")
        np.testing.assert_allclose(
            found[name][1:],
            values,
            1e-11,
            1e-11,
            err_msg="\n".join([name, *filter(result.search, lines)]),
        )
    return [calls[line] for line in lines if line in calls]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("group", GROUPS)
def test_random_rules_agree_with_numpy(group, seed):
    # Past 16 features a kernel has loops. With 3, a short list is as long as the features.
    size = (5, 18, 3)[(seed + group) % 3]
    untested = TABLE[group :: len(GROUPS)]
    for attempt in range(10):
        compiled = agreeing_lines(untested, [seed, group, attempt], size)
        if not (untested := [row for row in untested if row not in compiled]):
            return
    pytest.fail(f"no call compiled of: {[row.names for row in untested]}")
