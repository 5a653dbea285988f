# experiment → sweep → rerun → reduce → solve and analyse → draw → report
#
# Files are in results/<name>/. The library reads the experiment, and tells Snakemake which of them
# are stale. docs/workflow.md shows how to add a rule of your own.

from offpolicy.launch.rules import study_of

study = study_of(workflow, config)
RUN = "{params.script:q} {threads} > {log:q} 2>&1"


rule all:
    input:
        study.final_files(),


if study.has_rollouts:

    rule rollout:
        """Roll out a Gymnasium environment, once for all instances."""
        output:
            study.files("rollout"),
        log:
            study.path("logs/rollout.log"),
        conda:
            study.environment
        threads: study.threads("rollout")
        resources:
            mem_mb=study.megabytes("rollout"),
            runtime=study.minutes("rollout"),
        params:
            script=study.script("rollout"),
        shell:
            RUN


rule sweep:
    """Simulate a share of the instances, and write their shards."""
    input:
        study.files("rollout"),
    output:
        study.manifest("sweep-{part}"),
    log:
        study.path("logs/sweep-{part}.log"),
    conda:
        study.environment
    threads: study.threads("sweep")
    resources:
        mem_mb=study.megabytes("sweep"),
        runtime=study.minutes("sweep"),
    params:
        script=study.script("sweep"),
    shell:
        RUN


rule rerun:
    """Select each label's winners, and simulate them on unseen runs."""
    input:
        study.manifests("sweep"),
    output:
        study.manifest("rerun-{part}"),
    log:
        study.path("logs/rerun-{part}.log"),
    conda:
        study.environment
    threads: study.threads("rerun")
    resources:
        mem_mb=study.megabytes("rerun"),
        runtime=study.minutes("rerun"),
    params:
        script=study.script("rerun"),
    shell:
        RUN


rule reduce:
    """Turn the shards into summary, runs, curves and best."""
    input:
        study.manifests("sweep"),
        study.manifests("rerun"),
    output:
        study.files("reduce", "summary.parquet", "runs.parquet", "curves.parquet", "best.parquet"),
        study.files("reduce", "rerun/summary.parquet", "rerun/runs.parquet", "rerun/curves.parquet"),
    log:
        study.path("logs/reduce.log"),
    conda:
        study.environment
    threads: study.threads("reduce")
    resources:
        mem_mb=study.megabytes("reduce"),
        runtime=study.minutes("reduce"),
    params:
        script=study.script("reduce"),
    shell:
        RUN


rule solve:
    """Solve the task exactly: its values, and each winner's fixed point."""
    input:
        rules.reduce.output,
    output:
        study.files("solve"),
    log:
        study.path("logs/solve.log"),
    conda:
        study.environment
    threads: study.threads("solve")
    resources:
        mem_mb=study.megabytes("solve"),
        runtime=study.minutes("solve"),
    params:
        script=study.script("solve"),
    shell:
        RUN


rule analyse:
    """Work out the intervals, the differences and the tiers."""
    input:
        rules.reduce.output,
    output:
        study.files("analyse"),
    log:
        study.path("logs/analyse.log"),
    conda:
        study.environment
    threads: study.threads("analyse")
    resources:
        mem_mb=study.megabytes("analyse"),
        runtime=study.minutes("analyse"),
    params:
        script=study.script("analyse"),
    shell:
        RUN


rule draw:
    """Draw the figures from the tables."""
    input:
        rules.reduce.output,
        rules.solve.output,
        rules.analyse.output,
    output:
        report(study.files("draw"), category="Figures"),
    log:
        study.path("logs/draw.log"),
    conda:
        study.environment
    threads: study.threads("draw")
    resources:
        mem_mb=study.megabytes("draw"),
        runtime=study.minutes("draw"),
    params:
        script=study.script("draw"),
    shell:
        RUN


rule report:
    """Write report.html and the table of winners."""
    input:
        rules.reduce.output,
        rules.solve.output,
        rules.analyse.output,
        rules.draw.output,
    output:
        report(study.files("report", "report.html"), category="Report"),
        report(study.files("report", "winners.csv", "winners.tex"), category="Winners"),
    log:
        study.path("logs/report.log"),
    conda:
        study.environment
    threads: study.threads("report")
    resources:
        mem_mb=study.megabytes("report"),
        runtime=study.minutes("report"),
    params:
        script=study.script("report"),
    shell:
        RUN


if study.has_tasks:

    rule compare:
        """Compare the labels across the tasks."""
        input:
            rules.reduce.output,
        output:
            study.files("compare"),
        log:
            study.path("logs/compare.log"),
        conda:
            study.environment
        threads: study.threads("compare")
        resources:
            mem_mb=study.megabytes("compare"),
            runtime=study.minutes("compare"),
        params:
            script=study.script("compare"),
        shell:
            RUN

    rule overview:
        """Write the one report on all the tasks, with its figures."""
        input:
            rules.analyse.output,
            rules.compare.output,
        output:
            report(study.files("overview"), category="All tasks"),
        log:
            study.path("logs/overview.log"),
        conda:
            study.environment
        threads: study.threads("overview")
        resources:
            mem_mb=study.megabytes("overview"),
            runtime=study.minutes("overview"),
        params:
            script=study.script("overview"),
        shell:
            RUN
