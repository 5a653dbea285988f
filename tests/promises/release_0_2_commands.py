"""A program written against release 0.2, with its many tasks and its new commands and flags.

It must pass in every later release. Its numbers are what release 0.2 gave.
"""

import subprocess
import sys
from pathlib import Path

from numpy.testing import assert_allclose

from offpolicy import load, run


def command(*words):
    done = subprocess.run([sys.executable, "-m", "offpolicy", *words], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def column(results, name, table):
    return results.table(table)[name].to_pylist()


small = {"runs": 2, "steps": 50, "grid": {"alpha": [2**-5, 2**-3], "lambda": 0}}
tasks = {
    "boyan": None,
    "short": {"task": "random_walk", "episodes": 3, "grid": {"lambda": 0}},
    "walk": {"name": "random_walk", "states": [3, 7]},
}
many = run(small | {"tasks": tasks, "algorithms": ["td", "etd"]}, "many", progress=False)
studies = {"boyan", "short", "walk, states=3", "walk, states=7"}
assert set(column(many, "study", "comparison")) == studies
assert load("many/walk-states=7").table("summary").num_rows == 4
assert_allclose(
    sorted(column(load("many"), "error", "comparison")),
    [
        0.207098948113,
        0.210890631933,
        0.340302153347,
        0.379629746049,
        0.385937134826,
        0.602043072908,
        9.55859270115,
        12.8553753074,
    ],
    rtol=1e-9,
)
columns = {
    "comparison": "study task measure label algorithm parameters error stderr relative "
    "relative_stderr unstable",
    "statistics/tasks": "study folder measure budget runs has_rerun reused_features same_lambdas "
    "not_learning counted",
    "statistics/by_task": "study label relative verdict unstable instances heavy_tailed "
    "on_edge one_setting_error one_setting_unstable",
    "statistics/aggregate": "label tier failures relative runs_low runs_high low high "
    "interquartile_mean",
    "statistics/pairs": "label other tasks verdict general_verdict ratio runs_low runs_high low "
    "high better_on tied_on worse_on probability probability_low probability_high",
    "statistics/profiles": "label factor share",
    "statistics/one_setting": "label parameters candidates tasks failures loss loss_low loss_high "
    "worst_loss worst_study relative runs_low runs_high obstacle",
    "statistics/families": "family parameter study value",
}
for table, names in columns.items():
    missing = set(names.split()) - set(many.table(table).column_names)
    assert not missing, (table, missing)
for name in ("aggregate", "comparison", "families", "improvement", "profiles", "one_setting"):
    assert name in many.figures
    assert many.plot(name).axes, name

listed = set(command("list").split())
assert {"two_state", "random_mdp", "random_walk", "mountain_car", "uniform_ve", "lspe"} <= listed
command("init", "new")
assert Path("new/cluster/one-job.sbatch").exists()
assert Path("new/cluster/generic/config.yaml").exists()

# A file of rules takes the place of an experiment, and joins the suite.
Path("rules.py").write_text(
    "def mine(s, t, alpha, scale=1.0):\n"
    "    s.w += scale * alpha * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x\n"
    "def td(s, t, alpha):\n"
    "    s.w += alpha * (t.r - s.w @ t.x) * t.x\n"
    "def size(w, task):\n"
    "    return abs(task.features @ w - task.values).max()\n"
)
tiny = "runs=2", "rerun_runs=2", "steps=20", "grid={alpha: 0.1, lambda: 0}"
assert "own_td" in command("plan", "rules.py", "--config", *tiny, "tasks={two_state: {}}")
one_rule = command("plan", "rules.py:mine", "--config", *tiny, "algorithms.mine.scale=[1, 2]")
assert "mine" in one_rule
assert "own_td" not in one_rule

Path("pair.yaml").write_text(
    "tasks: [boyan, collision]\nruns: 2\nsteps: 20\nmeasures: [ve, rules.py:size]\n"
    "grid: {alpha: [0.01, 0.1]}\nalgorithms: {td: {lambda: 0}, mine: {algorithm: rules.py:mine}}\n"
)
command("run", "pair.yaml", "--until", "overview")
assert Path("results/pair/report.html").exists()
assert not Path("results/pair/boyan/report.html").exists()
assert "size_auc_mean" in load("results/pair/boyan").table("summary").column_names

command("compare", "results/pair", "--out", "trusted", "--trust")
assert Path("trusted/report.html").exists()
settings = load("trusted").table("statistics/one_setting").to_pylist()
(setting,) = (row for row in settings if row["label"] == "mine")
assert not setting["obstacle"]
assert_allclose(setting["loss"], 0.979241301102, rtol=1e-9)

# A Snakefile of the user's takes the clone's as a module.
Path("Snakefile").write_text(f"""
configfile: "pair.yaml"

module offpolicy:
    snakefile: {str(Path(__file__).parents[2] / "Snakefile")!r}
    config: config | {{"name": "module"}}

use rule * from offpolicy as offpolicy_*

rule mine:
    input: "results/module/report.html", "results/module/boyan/report.html"
    output: touch("mine.txt")
""")
words = sys.executable, "-m", "snakemake", "mine.txt", "--dry-run"
done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
assert done.returncode == 0, done.stdout
for rule in (
    "sweep",
    "rerun",
    "reduce",
    "solve",
    "analyse",
    "draw",
    "report",
    "compare",
    "overview",
):
    assert f"offpolicy_{rule}" in done.stdout, rule
