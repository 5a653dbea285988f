#!/bin/sh
# The whole study in one allocation, on all the cores that it is given:
#   sbatch --account my-account cluster/one-job.sbatch PATH/TO/offpolicy experiment.yaml
# If it runs out of time, submit it again: it goes on from its last shard.
#SBATCH --nodes=1
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=1G
#SBATCH --time=1:00:00
#SBATCH --output=offpolicy-%j.log
offpolicy=$1
shift
exec "$offpolicy" run "$@"
