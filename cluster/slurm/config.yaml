# Runs the study on SLURM: offpolicy run EXPERIMENT.yaml --profile cluster/slurm
executor: slurm

# Remove the # from these three lines, unless your cluster's defaults will do.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition

# Nothing below needs changing. Memory and run time come from each job's estimated cost.
jobs: 100
local-cores: 2
retries: 2
latency-wait: 60
# sacct hangs without an accounting database, and can miss a cancelled job.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
# Keeps the submitting shell from expanding anything in a job's command.
slurm-pass-command-as-script: true
