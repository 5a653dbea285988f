"""What Snakemake's users type does what they expect."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

from offpolicy import InputError
from offpolicy.experiment.collection import read_experiments
from offpolicy.launch.snakemake.private_names import TESTED
from offpolicy.launch.snakemake.remote import adapted
from offpolicy.pipeline.suite import Suite

from support import (
    ROOT,
    SMALL,
    SNAKEMAKE,
    TWO_SHARDS,
    assert_same_tables,
    command,
    fresh_tables,
    run,
    stamps,
    table,
    wait_for,
    warm_command,
    write,
)

TINY = SMALL | {"algorithms": "td", "grid": {"alpha": [0.01, 0.1], "lambda": 0}}
FOLDER = Path("results/study")
SUMMARY = f"{FOLDER}/summary.parquet"
OWN_RULE = f"""

rule copy:
    input: "{SUMMARY}"
    output: "mine.parquet"
    shell: "cp {{input}} {{output}}"
"""


def snakemake(*arguments, **options):
    done = warm_command(
        *arguments, "-c2", "--configfile", "study.yaml", program=SNAKEMAKE, **options
    )
    return done.stdout + done.stderr


def own(*arguments):
    """With the Snakefile of the current folder."""
    return warm_command(*arguments, "-c2", program=[sys.executable, "-m", "snakemake"]).stderr


def results():
    files = (file for file in FOLDER.rglob("*") if file.is_file())
    return {
        str(file.relative_to(FOLDER)): file.stat().st_ino
        for file in files
        if not {".offpolicy", "logs"} & set(file.parts)
    }


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    write(folder / "study.yaml", TINY)
    snakemake(cwd=folder)
    return folder


@pytest.fixture
def finished(first_run):
    shutil.copytree(first_run, ".", dirs_exist_ok=True, copy_function=shutil.copy)


def test_a_file_is_a_target():
    write("study.yaml", TINY)
    snakemake(SUMMARY)
    assert_same_tables(FOLDER, fresh_tables(TINY))
    assert not [name for name in results() if name.startswith(("report", "figures", "statistics"))]
    warm_command("run", "study.yaml", f"{FOLDER}/statistics/tiers.parquet")
    assert "statistics/tiers.parquet" in results()
    assert "report.html" not in results()


def test_a_rule_added_to_the_snakefile_follows_the_study():
    Path("Snakefile").write_text((ROOT / "Snakefile").read_text() + OWN_RULE)
    for seed in (0, 1):
        write("study.yaml", TINY | {"seed": seed})
        own("mine.parquet", "--configfile", "study.yaml")
        assert table(".", "mine").equals(table(fresh_tables("study.yaml"), "summary"))
    assert "Nothing to be done" in own("mine.parquet", "--configfile", "study.yaml")


@pytest.mark.parametrize(
    ("top", "given"),
    [('configfile: "study.yaml"', "config"), ("", 'yaml.safe_load(open("study.yaml"))')],
)
def test_a_rule_beside_ours_as_a_module_follows_the_study(top, given):
    Path("Snakefile").write_text(
        f"import yaml\n{top}\nmodule ours:\n    snakefile: {str(ROOT / 'Snakefile')!r}\n"
        f"    config: {given}\nuse rule * from ours as ours_*\n{OWN_RULE}"
    )
    write("study.yaml", TINY | {"name": "study"})
    own("mine.parquet")
    write("study.yaml", TINY | {"name": "study", "seed": 1})
    if not top:
        run("study.yaml", FOLDER)  # Behind Snakemake's back.
    own("mine.parquet")
    assert table(".", "mine").equals(table(fresh_tables("study.yaml"), "summary"))


def test_a_forced_rule_is_redone_with_what_follows_it(finished):
    before = stamps(FOLDER, "**/*.p[an]*") | stamps(FOLDER, "report.html")
    snakemake("-R", "draw")
    after = stamps(FOLDER, "**/*.p[an]*") | stamps(FOLDER, "report.html")
    redone = {name for name in before if after[name] != before[name]}
    assert redone == {name for name in before if name.endswith((".png", ".html"))} != set()


def test_a_finished_study_can_be_looked_at(finished):
    before = stamps(FOLDER, "**/*.*")
    rows = [line.split("\t") for line in snakemake("--summary").splitlines() if "\t" in line]
    plans = {row[0]: row[-1] for row in rows[1:]}
    declared = {name for name in results() if "shards/" not in name and name != "resolved.yaml"}
    assert {f"{FOLDER}/{name}" for name in declared} <= plans.keys()
    assert set(plans.values()) == {"no update"}
    graph = snakemake("--rulegraph")
    for step in ("sweep", "rerun", "reduce", "solve", "analyse", "draw", "report"):
        assert f'label = "{step}"' in graph
    snakemake("--report", "provenance.html")
    assert "ranking.png" in Path("provenance.html").read_text()
    assert "good condition" in snakemake("--lint")
    assert stamps(FOLDER, "**/*.*") == before


def test_all_output_can_be_deleted_and_the_user_s_files_stay(finished):
    (FOLDER / "figures/mine.png").write_text("mine")
    before = results()
    snakemake("--delete-all-output", "--dry-run")
    assert results() == before
    snakemake("--delete-all-output")
    assert list(results()) == ["figures/mine.png"]


def test_touching_deletes_nothing_and_makes_nothing_current(finished):
    before = results()
    snakemake("--touch", "--forceall")
    assert not Suite(read_experiments("study.yaml"), FOLDER).due
    write("study.yaml", TINY | {"seed": 1})
    assert "out of date" in snakemake("--touch")
    assert results() == before
    snakemake(SUMMARY)
    assert_same_tables(FOLDER, fresh_tables("study.yaml"))
    assert "report.html" not in results()


def test_looking_leaves_a_live_run_alone_and_a_killed_one_goes_on():
    write("study.yaml", TWO_SHARDS)
    driver = subprocess.Popen(
        [*SNAKEMAKE, SUMMARY, "-c1", "--configfile", "study.yaml"], start_new_session=True
    )
    try:
        done = wait_for(lambda: stamps(FOLDER))
        os.killpg(driver.pid, signal.SIGSTOP)
        before = set(FOLDER.rglob("*"))
        for options in ("--summary", "--dry-run"):
            snakemake(options)
        for options in ("--delete-all-output", SUMMARY):
            assert "another command is alive" in snakemake(options, check=False)
        assert set(FOLDER.rglob("*")) == before
    finally:
        os.killpg(driver.pid, signal.SIGKILL)
        driver.wait()
    snakemake(SUMMARY)
    assert done.items() < stamps(FOLDER).items()


def test_an_odd_folder_name():
    out = """a "b" 'c' $HOME $(touch x) {d} <results> `e` \\f"""
    write("study.yaml", TINY)
    snakemake("reduce", "--config", f"out={out}")
    assert_same_tables(out, fresh_tables(TINY))
    assert {path.name for path in Path().iterdir()} == {"study.yaml", out, ".snakemake"}


def test_a_killed_run_goes_on_with_snakemake_s_database():
    write("study.yaml", TINY)
    options = SUMMARY, "--persistence-backend", "db"
    words = [*SNAKEMAKE, *options, "-c1", "--configfile", "study.yaml"]
    driver = subprocess.Popen(words, start_new_session=True)
    wait_for(lambda: driver.poll() is not None or (FOLDER / "logs/sweep-1.log").exists())
    os.killpg(driver.pid, signal.SIGKILL)
    assert driver.wait() == -signal.SIGKILL
    snakemake(*options)
    assert_same_tables(FOLDER, fresh_tables(TINY))


def test_the_command_follows_a_directory_and_a_workflow_profile_in_silence():
    Path("profile").mkdir()
    Path("profile/config.yaml").write_text("cores: 1")
    write("study.yaml", SMALL)
    options = "--no-figures", "--directory", "there", "--workflow-profile", "profile"
    said = warm_command("run", *options, "study.yaml").stderr
    assert all(line.startswith("study: ") or "% after" in line for line in said.splitlines()), said
    assert "Provided cores: 1" in ("there" / FOLDER / "logs/snakemake.log").read_text()
    assert not FOLDER.exists()


def test_a_missing_hook_is_named_with_the_version_to_install():
    write("study.yaml", TINY)
    script = (
        "import sys, snakemake.cli, offpolicy.cli.main as cli\n"
        "del snakemake.workflow.Workflow._build_dag; sys.exit(cli.main())"
    )
    done = command("-c", script, "run", "study.yaml", "-k", program=[sys.executable], check=False)
    assert done.returncode == 2
    assert "has no `_build_dag`" in done.stderr
    assert "pip install 'snakemake==9.27.*'" in done.stderr


def test_the_tested_versions_are_the_pinned_ones():
    pins = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    for package, version in TESTED.items():
        major, minor = map(int, version.split("."))
        assert metadata.version(package).startswith(f"{version}.")
        assert any(
            pin.startswith(f"{package}>={version}.") and pin.endswith(f",<{major}.{minor + 1}")
            for pin in pins
        )


def test_a_cluster_must_share_the_output_folder():
    usages = [SimpleNamespace(name=name) for name in ("PERSISTENCE", "SOFTWARE_DEPLOYMENT")]
    workflow = SimpleNamespace(storage_settings=SimpleNamespace(shared_fs_usage=usages))
    with pytest.raises(InputError, match="leave out --shared-fs-usage"):
        adapted(SimpleNamespace(name="slurm"), None, workflow)
