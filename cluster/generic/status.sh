#!/bin/sh
# Is given a job's id, such as 123 or 123;other, and prints running, success or failed.
# A job that has finished its work counts as a success whatever this prints.
number=${1%%;*}
case $1 in *";"*) cluster=--clusters=${1#*;} ;; *) cluster= ;; esac
# A variable such as SQUEUE_PARTITION would hide the job.
for name in $(env | grep -o '^SQUEUE_[A-Z_]*'); do unset "$name"; done

said=$(squeue $cluster --all --noheader --states=all --format='%T %r' --jobs="$number" 2>&1)
case $(echo "$said" | grep -v '^CLUSTER:') in
    COMPLETED*) echo success ;;
    FAILED* | BOOT_FAIL* | NODE_FAIL* | OUT_OF_MEMORY*) echo failed ;;
    CANCELLED* | DEADLINE* | PREEMPTED* | TIMEOUT*) echo failed ;;
    "" | *"Invalid job id"*) echo failed ;; # It has left the queue.
    REQUEUE_HOLD* | RESV_DEL_HOLD* | SPECIAL_EXIT* | *requeued*held*) # It would be held for ever.
        "$(dirname "$0")/cancel.sh" "$1" >&2
        echo failed
        ;;
    *) echo running ;; # Or the controller is away, or the state is new to us: so wait.
esac
