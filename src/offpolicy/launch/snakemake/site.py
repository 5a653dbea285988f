"""Asks SLURM about its partitions and our jobs, and cancels those.

Job numbers repeat from one cluster to the next. So each question and each cancelling says which
cluster it is for, and is limited to the jobs with this run's unique name.
"""

import os
import re
import subprocess
from dataclasses import dataclass
from typing import NamedTuple

_SECONDS_FOR_AN_ANSWER = 60
# A user's shell may have these, such as SQUEUE_PARTITION, and they would hide jobs from us.
_FILTERS = ("SQUEUE_", "SINFO_", "SCANCEL_")
LOCAL = ""  # The cluster that SLURM's commands speak to when they are told of none.


@dataclass(frozen=True)
class Partition:
    """Holds the limits of a partition, or None for one that is unknown."""

    minutes: int | None = None  # The longest that a job may ask for.
    megabytes: int | None = None  # Of its largest node.
    job_cores: int = 1  # More where each job is given a whole node.
    takes_one_node: bool = True  # Its limits allow a job of one node.


class QueueEntry(NamedTuple):
    """Holds what squeue says of a job."""

    state: str
    reason: str = ""
    comment: str = ""


def ask(*command: str, cluster: str = LOCAL) -> str | None:
    """Returns what a SLURM command prints, or None if it fails or hangs."""
    words = [command[0], *([f"--clusters={cluster}"] if cluster else []), *command[1:]]
    variables = {name: text for name, text in os.environ.items() if not name.startswith(_FILTERS)}
    try:
        done = subprocess.run(
            words, capture_output=True, timeout=_SECONDS_FOR_AN_ANSWER, env=variables
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.decode(errors="replace") if done.returncode == 0 else None


def queue(name: str, cluster: str) -> dict[str, QueueEntry] | None:
    """Returns the named jobs of one cluster by their numbers, or None if it does not answer."""
    # sacct would hang where nothing is accounted. --all is for hidden partitions and federations.
    options = "--all", "--noheader", "--states=all", f"--name={name}", "--format=%i|%T|%r|%k"
    listing = ask("squeue", *options, cluster=cluster)
    if listing is None:
        return None
    rows = (line.strip().split("|", 3) for line in listing.splitlines())
    return {number: QueueEntry(*rest) for number, *rest in rows if rest}


def cancel(name: str, cluster: str, *numbers: str) -> bool:
    """Cancels the named jobs of one cluster, or some of them. Returns whether it answered."""
    return ask("scancel", f"--name={name}", *numbers, cluster=cluster) is not None


def partition(names: str | None, cluster: str = LOCAL) -> Partition:
    """Returns the limits that the named partitions all allow, or those of the default one."""
    if "," in cluster or cluster == "all":  # sbatch has yet to choose one.
        return Partition()
    names = names or os.environ.get("SBATCH_PARTITION")
    # --exact gives a row to each kind of node.
    options = "--all", "--exact", "--noheader", "--format=%P|%l|%m|%c"
    nodes: dict[str, list[list[str]]] = {}
    for line in (ask("sinfo", *options, cluster=cluster) or "").splitlines():
        name, *columns = line.split("|")
        is_wanted = name.rstrip("*") in names.split(",") if names else name.endswith("*")
        if is_wanted:
            nodes.setdefault(name.rstrip("*"), []).append(columns)
    each = [_limits(name, rows, cluster) for name, rows in nodes.items()]
    return Partition(
        minutes=min((p.minutes for p in each if p.minutes), default=None),
        megabytes=min((p.megabytes for p in each if p.megabytes), default=None),
        job_cores=min((p.job_cores for p in each), default=1),
        takes_one_node=not each or any(p.takes_one_node for p in each),
    )


def _limits(name: str, rows: list[list[str]], cluster: str) -> Partition:
    """Returns one partition's limits, given the time, memory and cores of each kind of node."""
    from snakemake_executor_plugin_slurm.utils import parse_time_to_minutes

    times, memories, cores = zip(*rows, strict=True)
    shown = ask("scontrol", "--all", "--oneliner", "show", "partition", name, cluster=cluster)
    keys = dict(re.findall(r"(\w+)=(\S*)", shown or ""))
    # SLURM says so in the first way up to 25.11, and in the second from 26.05.
    is_whole = keys.get("OverSubscribe") == "EXCLUSIVE" or keys.get("Exclusive") in ("NODE", "TOPO")
    # The plugin would read sinfo's MM:SS as hours and minutes.
    time = f"0:{times[0]}" if times[0].count(":") == 1 else times[0]
    return Partition(
        minutes=parse_time_to_minutes(time) if ":" in time else None,
        # "16000+" stands for nodes of which that is the least.
        megabytes=max(map(int, memories)) if all(map(str.isdigit, memories)) else None,
        job_cores=min(int(text.rstrip("+")) for text in cores) if is_whole else 1,
        takes_one_node=keys.get("MaxNodes") != "0" and keys.get("MinNodes", "0") in ("0", "1"),
    )
