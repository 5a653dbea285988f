# Runs the study on any scheduler that has a command to submit a script, here SLURM's own:
#   pip install snakemake-executor-plugin-cluster-generic
#   offpolicy run EXPERIMENT.yaml --profile cluster/generic
executor: cluster-generic

# Prints the job's id.
cluster-generic-submit-cmd: >-
  sbatch --parsable --export=NONE --output=/dev/null
  --cpus-per-task={threads} --mem={resources.mem_mb} --time={resources.runtime}
# The two scripts beside this file.
cluster-generic-status-cmd: status.sh
cluster-generic-cancel-cmd: cancel.sh
cluster-generic-cancel-nargs: 100

jobs: 100
local-cores: 2
retries: 2
latency-wait: 90
