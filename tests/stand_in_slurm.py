"""A stand-in for SLURM's commands, as its manual gives them, for sites that we cannot start.

`install` puts the commands on the PATH. Each job that is submitted takes the next of the site's
`fates`, which lists what squeue says of it, one entry for each look and the last for ever:

    "STATE" or "STATE:reason"    as SLURM says it
    "RUN"                        the job's script runs now, and the next entry follows
    "GONE"                       it has left the queue

A fate that starts with "TIMED_OUT" is accepted, though sbatch says that it got no answer. One that
starts with "SLOW" makes sbatch take a while. The local cluster has other people's jobs too, with
the numbers that ours get on any other cluster.
"""

import fcntl
import json
import os
import subprocess
import sys
import time
from pathlib import Path

COMMANDS = "sbatch", "squeue", "scancel", "sinfo", "scontrol", "sacct", "sacctmgr"
USUAL_SITE = {
    "fates": [],
    "usual_fate": ["RUN", "COMPLETED"],
    "is_hidden": False,
    "nodes": [["8000", "2"]],
    "partition": "OverSubscribe=NO MaxNodes=UNLIMITED MinNodes=0",
    "jobs": [],
}
ENDED = "COMPLETED", "CANCELLED", "FAILED", "GONE"


def install(monkeypatch, **site):
    """Returns a function that gives the jobs that were submitted, or the other people's."""
    folder = Path("slurm").absolute()
    folder.mkdir()
    others = [
        {"id": str(n), "cluster": "local", "name": "theirs", "comment": "", "fate": ["RUNNING"]}
        for n in range(1, 4)
    ]
    (folder / "site.json").write_text(json.dumps(USUAL_SITE | site | {"jobs": others}))
    for name in COMMANDS:
        call = f'exec "{sys.executable}" -IS "{__file__}" "{folder}" {name} "$@"'
        (folder / name).write_text(f"#!/bin/sh\n{call}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(folder))

    def jobs(theirs=False):
        listed = json.loads((folder / "site.json").read_text())["jobs"]
        return [job for job in listed if (job["name"] == "theirs") == theirs]

    return jobs


def option(words, *names):
    for word, following in zip(words, [*words[1:], None], strict=True):
        name, equals, value = word.partition("=")
        if name in names:
            return value if equals else following
    return None


def cluster_of(words):
    return option(words, "--clusters") or os.environ.get("SLURM_CLUSTERS", "local")


def sbatch(site, words):
    cluster = option(words, "--clusters") or os.environ.get("SBATCH_CLUSTERS", "local")
    fate = site["fates"].pop(0) if site["fates"] else list(site["usual_fate"])
    job = {
        "id": str(1 + sum(job["cluster"] == cluster for job in site["jobs"])),
        "cluster": cluster,
        "name": option(words, "--job-name"),
        "comment": option(words, "--comment"),
        "memory": int(option(words, "--mem")),
        "minutes": int(option(words, "-t", "--time")),
        "cores": int(option(words, "--cpus-per-task")),
        "script": Path(words[-1]).read_text(),
        "fate": [entry for entry in fate if entry not in ("TIMED_OUT", "SLOW")],
    }
    site["jobs"].append(job)
    site["is_slow"] = fate[0] == "SLOW"
    if fate[0] == "TIMED_OUT":
        return "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
    print(job["id"] if cluster == "local" else f"{job['id']};{cluster}")
    return None


def selected(site, words, numbers):
    """The jobs that pass every filter, as in squeue and scancel."""
    name = option(words, "--name")
    return [
        job
        for job in site["jobs"]
        if job["cluster"] == cluster_of(words)
        and name in (None, job["name"])
        and (not numbers or job["id"] in numbers)
    ]


def squeue(site, words):
    if option(words, "--clusters"):
        print(f"CLUSTER: {cluster_of(words)}")
    number = option(words, "--jobs")
    if (site["is_hidden"] and "--all" not in words) or "SQUEUE_PARTITION" in os.environ:
        return None
    for job in selected(site, words, [number] if number else []):
        if job["fate"][0] == "RUN":
            subprocess.run(["sh", "-c", job["script"]], capture_output=True, check=False)
            job["fate"].pop(0)
        entry = job["fate"].pop(0) if len(job["fate"]) > 1 else job["fate"][0]
        state, _, reason = entry.partition(":")
        if state == "GONE" and number:
            return "slurm_load_jobs error: Invalid job id specified"
        if state != "GONE":
            line = option(words, "--format").replace("%i", job["id"]).replace("%T", state)
            print(line.replace("%r", reason or "None").replace("%k", job["comment"] or "(null)"))
    return None


def scancel(site, words):
    numbers = [word for word in words if not word.startswith("-")]
    if not all(map(str.isdigit, numbers)):
        return "scancel: error: Invalid job id"
    if "SCANCEL_PARTITION" not in os.environ:
        for job in selected(site, words, numbers):
            if job["fate"][0] not in ENDED:
                job["fate"] = ["CANCELLED"]
    return None


def sinfo(site, words):
    rows = site["nodes"]
    if "--exact" not in words and len(rows) > 1:
        rows = [[f"{rows[0][0]}+", rows[0][1]]]
    if "--all" in words or not site["is_hidden"]:
        for memory, cores in rows:
            line = (option(words, "--format", "-o") or "%P").replace("%P", "main*")
            line = line.replace("%l", "1-00:00:00").replace("%h", "NO")
            print(line.replace("%m", memory).replace("%c", cores))


def scontrol(site, words):
    print(
        f"PartitionName=main {site['partition']}" if "partition" in words else "MaxArraySize = 99"
    )


def main(folder, command, *words):
    with Path(folder, "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        site = json.loads(Path(folder, "site.json").read_text())
        error = None if command.startswith("sacct") else globals()[command](site, words)
        Path(folder, "new.json").write_text(json.dumps(site))
        Path(folder, "new.json").replace(Path(folder, "site.json"))
    if command == "sbatch" and site["is_slow"]:
        time.sleep(0.1)  # The job is accepted, and its number has yet to be printed.
    sys.exit(error)


if __name__ == "__main__":
    main(*sys.argv[1:])
