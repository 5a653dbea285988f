import json
import os
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.algorithms.catalogue import CATALOGUE
from offpolicy.cli import commands
from offpolicy.cli.main import main
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import read_experiment
from offpolicy.pipeline.jobs import MAX_SCHEDULER_JOBS
from offpolicy.pipeline.suite import Suite
from offpolicy.tasks.mdp.builtin import TASKS

from support import (
    ROOT,
    SMALL,
    SNAKEMAKE,
    assert_same_tables,
    command,
    fresh_tables,
    run,
    stamps,
    table,
    warm_command,
    write,
)

AWKWARD = """a "b" 'c' $HOME $(touch x) {d} `e` \\f"""


def test_snakemake_the_command_and_the_api_agree():
    """Every step runs here in a new Python, so a module that a job fails to import shows."""
    write("study.yaml", SMALL | {"steps": 9, "name": "mine"})
    overrides = "--config", "steps=4e2", "grid={lambda: [0, 9e-1]}"
    done = command("-j8", "--configfile", "study.yaml", *overrides, program=SNAKEMAKE)
    assert "Lowest error when tuned" in done.stdout
    assert Path("results/mine/report.html").exists()
    assert_same_tables("results/mine", fresh_tables(SMALL))

    done = command("run", "-j1", "--no-figures", "study.yaml", "--out", AWKWARD, *overrides)
    assert f"Results are in {Path(AWKWARD).absolute()}" in done.stdout
    assert "100%" in done.stderr
    assert_same_tables("results/mine", AWKWARD)
    assert {path.name for path in Path().iterdir()} == {
        "study.yaml",
        "results",
        AWKWARD,
        ".snakemake",
    }

    assert "Nothing to be done" in warm_command("run", "study.yaml", *overrides).stderr
    before = stamps(AWKWARD)
    warm_command("run", "study.yaml", "--out", AWKWARD, *overrides, "--no-figures", "--forceall")
    assert before.keys() == stamps(AWKWARD).keys()
    assert not before.items() & stamps(AWKWARD).items()


def test_a_dry_run_writes_nothing():
    assert "sweep" in warm_command("run", write("study.yaml", SMALL), "-n").stdout
    assert os.listdir() == ["study.yaml"]  # noqa: PTH208


@pytest.mark.parametrize(
    "launch", [{}, {"program": [*SNAKEMAKE, "-j1"]}], ids=["offpolicy", "snakemake"]
)
def test_bad_input_stops_everything_with_a_short_message(launch):
    write("study.yaml", SMALL | {"sede": 1})
    done = warm_command("--configfile" if launch else "run", "study.yaml", check=False, **launch)
    assert done.returncode == 2
    assert done.stderr.strip().endswith("sede: unknown key. Did you mean 'seed'?")
    assert "Traceback" not in done.stderr
    assert not Path("results").exists()


def test_plan_shows_what_is_done(capsys):
    write("study.yaml", SMALL)
    main(["plan", "study.yaml"])
    assert "18, of which 0 are done" in capsys.readouterr().out
    assert not Path("results").exists()
    run("study.yaml", "results/study")
    main(["plan", "study.yaml", "--config", "algorithms.etd="])
    printed = capsys.readouterr().out
    assert "24, of which 18 are done" in printed
    assert all(word in printed for word in ("Jobs", "CPU time", "Memory", "Disk"))


@pytest.mark.parametrize(
    ("steps", "jobs", "least_seconds"),
    [(20_000, range(7, 10), 5), (10**8, range(50, MAX_SCHEDULER_JOBS + 1), 60)],
)
def test_a_scheduler_gets_more_jobs_for_more_work(steps, jobs, least_seconds):
    experiment = read_experiments(ROOT / "config/config.yaml", overrides=[f"steps={steps}"])
    seconds = [job.seconds for job in Suite(experiment, Path("out")).plan(None).jobs_of("sweep")]
    assert len(seconds) in jobs
    assert min(seconds) > least_seconds


@pytest.mark.parametrize("cores", [None, 2])
def test_chunks_is_the_number_of_sweep_jobs_and_changes_no_shard(cores):
    def jobs(*overrides):
        experiment = read_experiments(ROOT / "config/config.yaml", overrides=overrides)
        return Suite(experiment, Path("out")).plan(cores).jobs_of("sweep")

    def shards(jobs):
        return sorted(item.shard.path for job in jobs for item in job.work_items)

    usual = shards(jobs())
    for chunks in (1, 20, 1000):
        cut = jobs(f"chunks={chunks}")
        assert len(cut) == min(chunks, len(usual))
        assert all(job.work_items for job in cut)
        assert shards(cut) == usual


def test_plan_shows_what_each_job_asks_for(capsys):
    main(["plan", str(write("study.yaml", SMALL | {"chunks": 2}))])
    jobs = Suite(read_experiments("study.yaml"), Path("out")).plan(None).jobs_of("sweep")
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("sweep-")]
    assert len(rows) == 2
    for row, job in zip(rows, jobs, strict=True):
        assert row.endswith("{runtime} min, {mem_mb} MB, 1 core".format(**job.request()))


@pytest.mark.parametrize(
    "words",
    [
        ["--profile", "profiles/slurm", "e.yaml"],
        ["--profile=profiles/slurm", "e.yaml"],
        ["--profile", "p.yaml", "--slurm-partition-config", "parts.yaml", "-n", "e.yaml"],
    ],
)
def test_the_experiment_is_found_among_snakemake_s_options(words, monkeypatch):
    found = []
    monkeypatch.setattr(commands, "run_command", found.append)
    main(["run", *words])
    assert (found[0].files, found[0].snakemake) == ([Path("e.yaml")], words[:-1])


def test_local_jobs_cost_about_the_same():
    plan = Suite(read_experiments(ROOT / "config/config.yaml"), Path("out")).plan(4)
    seconds = [job.seconds for job in plan.jobs_of("sweep")]
    assert len(seconds) == 4
    assert max(seconds) < 1.15 * min(seconds)


def test_init_writes_a_working_start_and_overwrites_nothing(capsys):
    assert main(["init", "new folder"]) == 0
    assert read_experiment("new folder/experiment.yaml").instances > 0
    assert "executor: slurm" in Path("new folder/cluster/slurm/config.yaml").read_text()
    Path("new folder/experiment.yaml").write_text("mine")
    assert main(["init", "new folder"]) == 2
    assert Path("new folder/experiment.yaml").read_text() == "mine"


def test_list(capsys):
    main(["list"])
    printed = capsys.readouterr().out
    assert all(name in printed for name in (*TASKS, *CATALOGUE, "turnaway = 0.5", "reg = 1"))
    assert all(f"\n{name} " in printed for name in ("mountain_car", "uniform_ve", "weight_norm"))


def theirs(name, agent, task="EightStateOffPolicyRandomFeat", **parameters):
    keys = {
        "agent": agent,
        "environment": "Chain",
        "task": task,
        "number_of_runs": 5,
        "number_of_steps": 200,
        "sub_sample": 1,
    }
    alphas = [0.000003814, 0.000007629, 0.000015258, 0.3]
    Path(name).write_text(json.dumps(keys | {"meta_parameters": {"alpha": alphas} | parameters}))


def test_import(capsys):
    theirs("a.json", "ETDLB", lmbda=[0, 0.9], beta=[0.2])
    theirs("b.json", "TDRC", lmbda=[0], eta=[0.015625], tdrc_beta=[0.1, 1], gem_alpha=[1])
    theirs("c.json", "ABTD", zeta=[0.5])
    theirs("d.json", "GEMETD", lmbda=[0], gem_alpha=[0.007812500], gem_beta=[0, 0.01])
    theirs("f.json", "LSTD", lmbda=[0])
    theirs("e.json", "ABTD", zeta=[1])
    assert main(["import", ".", "-o", "study.yaml"]) == 0
    experiment = read_experiment("study.yaml")
    assert (experiment.model.name, experiment.runs, experiment.schedule.steps) == (
        "collision",
        5,
        200,
    )
    assert {label: len(e) for label, e in experiment.labels.items()} == {
        "etd_beta": 8,
        "gem_etd": 8,
        "tdrc": 8,
        "abtd": 8,
    }
    assert experiment.labels["tdrc"].grids == [
        {"alpha": (2**-18, 2**-17, 2**-16, 0.3), "lambda_": (0,), "eta": (2**-6,), "reg": (0.1, 1)}
    ]
    for told in (capsys.readouterr().err, Path("study.yaml").read_text()):
        assert all(word in told for word in ("LSTD", "gem_alpha", "sub_sample"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "LearnEightPoliciesTileCodingFeat", "lmbda": [0]}, "import them separately"),
        ({"task": "Other"}, "no counterpart"),
        ({}, "'lmbda' is missing"),
    ],
)
def test_import_refuses(keys, message, capsys):
    theirs("a.json", "TD", lmbda=[0])
    theirs("b.json", "TB", **keys)
    assert main(["import", "a.json", "b.json"]) == 2
    assert message in capsys.readouterr().err


def test_compare(capsys):
    run(SMALL | {"name": "first"}, "a")
    run(SMALL | {"name": "second", "task": "boyan", "algorithms": ["td", "etd"]}, "b")
    assert main(["compare", "a", "b", "--out", "both"]) == 0
    comparison = table("both", "comparison")
    for study, folder in (("first", "a"), ("second", "b")):
        best = table(folder, "best").query("criterion == 'auc'").sort_values("sweep_auc_mean")
        errors = best.groupby("label")["rerun_auc_mean"].first()
        found = comparison[comparison["study"] == study].set_index("label")["relative"]
        np.testing.assert_allclose(found[errors.index], errors / errors.min())
    assert Path("both/comparison.pdf").exists()
    assert main(["compare", "a", "nowhere"]) == 2


def test_the_public_names():
    assert offpolicy.__all__ == [
        "InputError",
        "Results",
        "State",
        "Task",
        "Transition",
        "algorithm",
        "load",
        "run",
        "sweep",
    ]
    assert all(getattr(offpolicy, name).__doc__ for name in offpolicy.__all__)
