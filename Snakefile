# experiment → sweep → rerun → reduce → analyse and solve → draw → report
#
# There is a rule for each row of src/offpolicy/pipeline/step_table.py, and `snakemake --list` shows
# them. Files are in results/<name>/. The library reads the experiment, and tells Snakemake which of
# them are stale. docs/reference/snakemake.md shows how to add a rule of your own.

from offpolicy.launch.snakemake.snakefile import study_of

study = study_of(workflow, config)


rule all:
    input:
        study.final_files(),


for step in study.steps:

    rule:
        name:
            step
        input:
            study.inputs(step),
        output:
            study.outputs(step),
        log:
            study.log(step),
        conda:
            study.environment
        threads: study.threads(step)
        resources:
            mem_mb=study.megabytes(step),
            runtime=study.minutes(step),
        params:
            script=study.script(step),
        shell:
            "{params.script:q} {threads} > {log:q} 2>&1"


study.describe_rules(workflow)
