"""Says what SLURM's job states, reasons for waiting and refusals mean for a run."""

import re

FORGOTTEN = "FORGOTTEN"  # Our word for the state of a job that squeue no longer lists.
# The job is in the queue, or on a node. REVOKED is for one that runs elsewhere in a federation.
UNDER_WAY = {
    *("PENDING", "RUNNING", "SUSPENDED", "STOPPED", "CONFIGURING", "COMPLETING", "STAGE_OUT"),
    *("SIGNALING", "RESIZING", "REQUEUED", "REQUEUE_FED", "REVOKED"),
}
FAILED = {"BOOT_FAIL", "CANCELLED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "SPECIAL_EXIT"}
# No fault of the job's, so another may do better. SLURM never releases the last two by itself.
INTERRUPTED = {"PREEMPTED", "NODE_FAIL", "TIMEOUT", FORGOTTEN, "REQUEUE_HOLD", "RESV_DEL_HOLD"}

# The rest are words in sbatch's refusal, or in a job's reason for pending.
HELD_AFTER_A_FAULT = re.compile(r"requeued.*held|JobHoldMaxRequeue", re.IGNORECASE)
TOO_LONG = re.compile(
    r"PartitionTimeLimit|MaxWallDurationPerJob|MinutesPerJob|Requested time limit is invalid"
)
TOO_MUCH_MEMORY = re.compile(r"MaxMemPerLimit|MaxMem(ory)?Per(Job|Node)|Memory specification")
AWAY = re.compile(r"Unable to contact|Socket timed out|Zero Bytes|Transport endpoint|in standby")
NEVER_STARTS = re.compile(
    r"PartitionInactive|BadConstraints|PerJob|PerNode|MaxMemPerLimit|Invalid(Account|QOS)"
    r"|(Account|QOS)NotAllowed|DependencyNeverSatisfied|QOSMin|not permitted"
)
# Either the partition allows no job of one node, or its nodes are down or drained for now.
TOO_FEW_NODES = "PartitionNodeLimit"
# SLURM says this at once of a job that does not fit, and names the limit when it next schedules.
DOES_NOT_FIT = "PartitionConfig"
_TOO_MANY = re.compile(r"(MaxSubmit|GrpSubmit)\w*|temporarily unable to accept")


def is_only_too_many(refusal: str) -> bool:
    """Tells whether sbatch refused a job only because too many are queued.

    It ends any refusal by policy with the same words, and most sites name the limit first.

    >>> policy = "Job violates accounting/QOS policy (job submit limit, user's size and/or time"
    >>> [is_only_too_many(f"{limit} {policy}") for limit in ("", "QOSMaxMemoryPerJob")]
    [True, False]
    """
    is_named = re.search(r"\b(QOS|Assoc)[A-Z]\w+", refusal)
    return bool(_TOO_MANY.search(refusal) or ("job submit limit" in refusal and not is_named))


def cure_for(words: str) -> str:
    """Returns what the user can do about a refusal, or about a job that can never start."""
    if TOO_MUCH_MEMORY.search(words):
        return "Ask for less memory, as in --set-resources sweep:mem_mb=1000, or change partition."
    return "Set slurm_account and slurm_partition in the profile, or use --set-resources."
