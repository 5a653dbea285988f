"""Submits jobs with snakemake-executor-plugin-slurm, on sites that have limits.

The plugin builds and runs the sbatch command. But each refusal by a cap on submitted jobs would
cost a retry, a job that timed out but was accepted would be submitted twice, and the name of a
job's cluster would be lost.
"""

import os
import re
import time
from pathlib import Path
from typing import Any

import snakemake_executor_plugin_slurm as plugin
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo

from offpolicy.common.messages import tell
from offpolicy.launch.ctrl_c import is_stopping
from offpolicy.launch.snakemake import site, slurm_words
from offpolicy.launch.snakemake.cluster_jobs import ClusterJobs
from offpolicy.launch.snakemake.private_names import require_names
from offpolicy.launch.snakemake.script import script_of_job

_PLUGIN = "snakemake-executor-plugin-slurm"
require_names(_PLUGIN, plugin, "validate_or_get_slurm_job_id", "get_job_wildcards")
require_names(_PLUGIN, plugin.Executor, "_report_job_error_threadsafe", "get_partition_arg")
_SECONDS_ON_THE_WAY = 0.2
_number_in = plugin.validate_or_get_slurm_job_id


class JobNumber(str):
    """Is a job's number, and knows which cluster it is a number of."""

    cluster = site.LOCAL


def numbered(number: str, cluster: str) -> JobNumber:
    job_number = JobNumber(number)
    job_number.cluster = cluster
    return job_number


def _number_with_its_cluster(first_word: str, output: str) -> JobNumber:
    """Reads sbatch's `123` or `123;other`, of which the plugin keeps only the number."""
    named = re.search(r"^(\d+); ?(\S+)\s*$", output, re.MULTILINE)
    return numbered(*named.groups()) if named else JobNumber(_number_in(first_word, output))


plugin.validate_or_get_slurm_job_id = _number_with_its_cluster


def clusters_asked_for(resources: Any) -> str:
    """Returns the clusters that sbatch is told to choose from, with commas between them."""
    named = (resources.get(name) for name in ("cluster", "clusters", "slurm_cluster"))
    extra = re.search(r"(?:--clusters?[= ]|-M ?)([\w.,-]+)", str(resources.get("slurm_extra")))
    variables = map(os.environ.get, ("SBATCH_CLUSTERS", "SLURM_CLUSTERS"))
    return str(next(filter(None, (extra and extra[1], *named, *variables)), site.LOCAL))


class Submitter(ClusterJobs, plugin.Executor):  # type: ignore[misc]
    """Fits each job to its partition, and holds back those that SLURM cannot take just now."""

    slurm_logdir: Path

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.held_back: list[Any] = []
        self.unanswered: dict[str, Any] = {}  # By comment: jobs whose sbatch got no answer.
        self.known: set[tuple[str, str]] = set()  # The number and comment of each job so far.
        self.clusters: set[str] = set()  # Those that may have a job of ours.
        self.partitions: dict[tuple[str, str], site.Partition] = {}
        self.most_minutes: int | None = None  # Learned from refusals, where no partition says it.
        self.said: set[str] = set()
        self.fault: str | None = None
        self.last_refusal = ""
        super().__init__(workflow, logger)
        require_names(_PLUGIN, self, "run_uuid", "slurm_logdir", "_fallback_partition")
        # The plugin's guesses would override the user's defaults, such as SBATCH_PARTITION.
        self._fallback_partition = self._fallback_account_arg = ""
        if re.search(r"[%\\]", str(self.slurm_logdir)):  # SLURM reads these as a pattern.
            self.slurm_logdir = Path.home() / ".cache" / "offpolicy" / "slurm_logs"

    def say_once(self, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            tell(message)

    def partition_of(self, job: Any) -> site.Partition:
        key = str(job.resources.get("slurm_partition") or ""), clusters_asked_for(job.resources)
        if self.partitions.get(key, site.Partition()) == site.Partition():
            self.partitions[key] = site.partition(*key)
        return self.partitions[key]

    def run_job_pre(self, job: Any) -> None:
        """Lowers our requests to what the partition has, before the log shows them."""
        if script := script_of_job(job):
            partition = self.partition_of(job)
            limits = {"runtime": partition.minutes, "mem_mb": partition.megabytes}
            for resource, ours in script.job(job.wildcards).request(job.attempt).items():
                if job.resources.get(resource) == ours:  # What the user has set stands.
                    _lower(job, resource, limits[resource])
            _lower(job, "runtime", self.most_minutes)
        super().run_job_pre(job)

    def run_job(self, job: Any) -> None:
        """Submits a job, or queues it behind those that are held back."""
        with self.submitting:
            if self.held_back or self.fault:
                self.held_back.append(job)
            else:
                self._submit(job)

    def _submit(self, job: Any) -> None:
        if script_of_job(job):
            _lower(job, "runtime", self.most_minutes)
        self.clusters.update(clusters_asked_for(job.resources).split(","))
        super().run_job(job)

    def report_job_submission(self, job_info: Any, **options: Any) -> None:
        number = job_info.external_jobid
        self.known.add((number, _comment(job_info.job)))
        self.clusters.add(number.cluster)
        super().report_job_submission(job_info, **options)

    def _report_job_error_threadsafe(self, job_info: Any, msg: str) -> None:
        """Holds back a job that sbatch refused, or notes the fault if waiting cannot help."""
        job = job_info.job
        self.last_refusal = refusal = " ".join(msg.partition("sbatch call:")[0].split())
        self.held_back.append(job)
        if slurm_words.TOO_LONG.search(refusal) and self.ask_for_less_time(job):
            return
        if slurm_words.is_only_too_many(refusal):
            self.say_once("SLURM takes no more jobs for now. The rest follow as others finish.")
        elif slurm_words.AWAY.search(refusal):
            self.unanswered[_comment(job)] = job
        else:
            self.fault = f"SLURM refuses the job. {refusal} {slurm_words.cure_for(refusal)}"

    def ask_for_less_time(self, job: Any) -> bool:
        """Halves the time that jobs ask for, and returns whether that was possible."""
        asked = job.resources.get("runtime")
        if not script_of_job(job) or not isinstance(asked, int) or asked < 2:
            return False
        self.most_minutes = min(asked // 2, self.most_minutes or asked)
        self.say_once(f"SLURM allows a job less than {asked} minutes. Asking for less.")
        return True

    def release(self) -> bool:
        """Submits held-back jobs until one is refused again. Returns whether any was taken."""
        count = len(self.held_back)
        for taken in range(count):
            if not self.fault:
                self._submit(self.held_back.pop(0))
            if len(self.held_back) >= count - taken:
                break
        return len(self.held_back) < count

    def settle_unanswered(self, cluster: str, queue: dict[str, site.QueueEntry]) -> None:
        """Takes over each job that SLURM accepted without saying so, or cancels it as a twin."""
        for number, entry in queue.items():
            job = self.unanswered.get(entry.comment)
            if job is None or (number, entry.comment) in self.known:
                continue
            if job in self.held_back:
                self.held_back.remove(job)
                rule = f"rule_{job.name}"
                log = self.slurm_logdir / rule / plugin.get_job_wildcards(job) / f"{number}.log"
                info = SubmittedJobInfo(job, numbered(number, cluster), {"slurm_logfile": log})
                self.report_job_submission(info)
            elif site.cancel(self.run_uuid, cluster, number):
                self.known.add((number, entry.comment))

    def cancel_all(self) -> bool:
        """Cancels by the jobs' name, which also finds a job whose number we never heard."""
        if is_stopping.is_set():  # Ctrl-C may have ended an sbatch whose job is on its way.
            time.sleep(_SECONDS_ON_THE_WAY)
        answered = [site.cancel(self.run_uuid, cluster) for cluster in sorted(self.clusters)]
        return all(answered)

    def cancel_jobs(self, active_jobs: list[Any]) -> None:
        # The plugin's would cancel the jobs with these numbers on every cluster.
        self.fault = self.fault or "The command was stopped."
        with self.submitting:
            self.cancel_all()

    def how_to_cancel(self) -> str:
        named = ",".join(sorted(self.clusters - {site.LOCAL}))
        elsewhere = f" --clusters={named}" if named else ""
        return f"Cancel them with: scancel --name={self.run_uuid}{elsewhere}"

    def shutdown(self) -> None:
        super().shutdown()
        if self.unanswered:  # One may have been accepted since our last look.
            self.cancel_all()


def _comment(job: Any) -> str:
    """Returns the comment that the plugin gives a job, which tells it from the run's others."""
    wildcards = plugin.get_job_wildcards(job)
    return f"rule_{job.name}_wildcards_{wildcards}" if wildcards else f"rule_{job.name}"


def _lower(job: Any, resource: str, most: int | None) -> None:
    """Lowers one of a Snakemake job's resources to a limit, if there is one."""
    asked = job.resources.get(resource)
    if most and isinstance(asked, int) and asked > most:
        job.resources[job.resources._names[resource][0]] = most
        setattr(job.resources, resource, most)
