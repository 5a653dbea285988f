"""Asks SLURM about its partitions and our jobs, and knows what its answers mean."""

import re
import subprocess
from dataclasses import dataclass

_SECONDS_FOR_AN_ANSWER = 60
# Words in sbatch's refusal, or in a job's reason for pending.
TOO_LONG = re.compile(r"PartitionTimeLimit|MaxWallDurationPerJob|Requested time limit is invalid")
TOO_MANY = re.compile(r"(MaxSubmit|GrpSubmit)\w*|temporarily unable to accept")
AWAY = re.compile(r"Unable to contact|Socket timed out|Zero Bytes|Transport endpoint|in standby")
NEVER_STARTS = re.compile(
    r"Partition(NodeLimit|Config|Inactive)|BadConstraints|PerJob|PerNode|Invalid(Account|QOS)"
    r"|(Account|QOS)NotAllowed|JobHoldMaxRequeue|requeued.held|DependencyNeverSatisfied|QOSMin"
    r"|not permitted"
)


@dataclass(frozen=True)
class Partition:
    """Holds the limits of a partition, or None for one that is unknown."""

    minutes: int | None = None  # The longest that a job may ask for.
    megabytes: int | None = None  # Of its smallest node.
    job_cores: int = 1  # More where each job is given a whole node.


def ask(*command: str) -> str | None:
    """Returns what a SLURM command prints, or None if it fails or hangs."""
    try:
        done = subprocess.run(command, capture_output=True, timeout=_SECONDS_FOR_AN_ANSWER)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.decode(errors="replace") if done.returncode == 0 else None


def partition(name: str | None) -> Partition:
    """Returns the limits that the named partitions all allow, or those of the default one."""
    listing = ask("sinfo", "--noheader", "--format=%P|%l|%m|%c|%h") or ""
    rows = [
        row
        for row in (line.split("|") for line in listing.splitlines())
        if (row[0].rstrip("*") in name.split(",") if name else row[0].endswith("*"))
    ]
    if not rows:
        return Partition()
    _, limits, megabytes, cores, sharing = zip(*rows, strict=True)
    is_whole = set(sharing) == {"EXCLUSIVE"}
    return Partition(
        min(filter(None, map(minutes, limits)), default=None),
        min(int(text.rstrip("+")) for text in megabytes),
        min(int(text.rstrip("+")) for text in cores) if is_whole else 1,
    )


def minutes(limit: str) -> int | None:
    """Returns one of SLURM's time limits in minutes, or None if there is no limit.

    >>> [minutes(limit) for limit in ("10:00", "1:30:00", "2-00:00:00", "infinite")]
    [10, 90, 2880, None]
    """
    match = re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):\d+", limit.strip())
    if not match:
        return None
    days, hours, rest = (int(part or 0) for part in match.groups())
    return (days * 24 + hours) * 60 + rest


def states(name: str, clusters: list[str]) -> dict[str, tuple[str, str]] | None:
    """Returns each named job's state and reason from squeue, or None if it does not answer."""
    # sacct would hang where nothing is accounted.
    elsewhere = [f"--clusters={','.join(clusters)}"] if clusters else []
    options = "--noheader", "--states=all", f"--name={name}", "--format=%i|%T|%r"
    listing = ask("squeue", *options, *elsewhere)
    if listing is None:
        return None
    rows = (line.strip().split("|", 2) for line in listing.splitlines())
    return {row[0]: (row[1], row[2]) for row in rows if len(row) == 3}


def is_only_too_many(refusal: str) -> bool:
    """Tells whether sbatch refused a job only because too many are queued.

    It ends any refusal by policy with the same words, and most sites name the limit first.

    >>> policy = "Job violates accounting/QOS policy (job submit limit, user's size and/or time"
    >>> [is_only_too_many(f"{limit} {policy}") for limit in ("", "QOSMaxMemoryPerJob")]
    [True, False]
    """
    is_named = re.search(r"\b(QOS|Assoc)[A-Z]\w+", refusal)
    return bool(TOO_MANY.search(refusal) or ("job submit limit" in refusal and not is_named))
