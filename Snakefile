# experiment → sweep → rerun → reduce → analyse → draw → report
#
# The library reads the experiment and finds the jobs that are left. These rules order them, and
# give each its resources and its log. docs/architecture.md explains the split.

import sys

from offpolicy.launch.schedule import announce, schedule_for

todo = schedule_for(workflow)
PYTHON = sys.executable
STEP = workflow.basedir + "/workflow/scripts/sweep.py"
COMMAND = "{PYTHON:q} {STEP:q} {rule} {wildcards.job} > {log:q} 2>&1"


workdir: todo.workdir


wildcard_constraints:
    job=r"\d+",


rule all:
    input:
        todo.after("sweep", "rerun", "reduce", "solve", "analyse", "draw", "report"),
    localrule: True


rule sweep:
    """Simulate chunks of instances, and write their shards."""
    output:
        touch(todo.marker("sweep")),
    log:
        "logs/sweep-{job}.log",
    resources:
        mem_mb=todo.megabytes("sweep"),
        runtime=todo.minutes("sweep"),
    shell:
        COMMAND


rule rerun:
    """Select each label's winners, and simulate them on unseen runs."""
    input:
        todo.after("sweep"),
    output:
        touch(todo.marker("rerun")),
    log:
        "logs/rerun-{job}.log",
    localrule: todo.is_small("rerun")
    resources:
        mem_mb=todo.megabytes("rerun"),
        runtime=todo.minutes("rerun"),
    shell:
        COMMAND


rule reduce:
    """Turn the shards into summary, runs, curves and best."""
    input:
        todo.after("sweep", "rerun"),
    output:
        touch(todo.marker("reduce")),
    log:
        "logs/reduce-{job}.log",
    localrule: todo.is_small("reduce")
    resources:
        mem_mb=todo.megabytes("reduce"),
        runtime=todo.minutes("reduce"),
    shell:
        COMMAND


rule solve:
    """Solve the task exactly."""
    input:
        todo.after("reduce"),
    output:
        touch(todo.marker("solve")),
    log:
        "logs/solve-{job}.log",
    localrule: todo.is_small("solve")
    resources:
        mem_mb=todo.megabytes("solve"),
        runtime=todo.minutes("solve"),
    shell:
        COMMAND


rule analyse:
    """Work out the statistics."""
    input:
        todo.after("reduce"),
    output:
        touch(todo.marker("analyse")),
    log:
        "logs/analyse-{job}.log",
    localrule: todo.is_small("analyse")
    resources:
        mem_mb=todo.megabytes("analyse"),
        runtime=todo.minutes("analyse"),
    shell:
        COMMAND


rule draw:
    """Draw the figures from the tables."""
    input:
        todo.after("reduce", "solve", "analyse"),
    output:
        touch(todo.marker("draw")),
    log:
        "logs/draw-{job}.log",
    localrule: todo.is_small("draw")
    resources:
        mem_mb=todo.megabytes("draw"),
        runtime=todo.minutes("draw"),
    shell:
        COMMAND


rule report:
    """Write report.html and the table of winners."""
    input:
        todo.after("reduce", "solve", "analyse", "draw"),
    output:
        touch(todo.marker("report")),
    log:
        "logs/report-{job}.log",
    localrule: todo.is_small("report")
    resources:
        mem_mb=todo.megabytes("report"),
        runtime=todo.minutes("report"),
    shell:
        COMMAND


onstart:
    announce("start")


onsuccess:
    announce("success")


onerror:
    announce("error")
