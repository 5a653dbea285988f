# Runs the study on any scheduler that has a command to submit a script, here SLURM's own:
#   pip install snakemake-executor-plugin-cluster-generic
#   offpolicy run EXPERIMENT.yaml --profile cluster/generic
executor: cluster-generic

# Prints the job's id.
cluster-generic-submit-cmd: >-
  sbatch --parsable --export=NONE --output=/dev/null
  --cpus-per-task={threads} --mem={resources.mem_mb} --time={resources.runtime}
# Is given the id, and prints running, success or failed.
cluster-generic-status-cmd: >-
  sh -c 'case $(squeue --noheader --states=all --format=%T --jobs=$0 2>&1) in
  COMPLETED) echo success;; PENDING|RUNNING|CO*ING|*"Unable to contact"*|*"timed out"*) echo running;;
  *) echo failed;; esac'
cluster-generic-cancel-cmd: scancel

jobs: 100
local-cores: 2
retries: 2
latency-wait: 90
