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
# Seconds to wait for a file that another node has written.
latency-wait: 90
