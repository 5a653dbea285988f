"""The package as tests/install-and-test installs it: in a clean venv that is not activated."""

import os
import re
import shutil
from pathlib import Path

import pytest
from pages import as_shown, blocks

from support import ROOT, assert_same_tables, command, run

pytestmark = pytest.mark.installed


def installed(*arguments):
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "VIRTUAL_ENV"))
    }
    environment["PATH"] = "/usr/bin:/bin"
    return command(*arguments, program=[os.environ["OFFPOLICY_INSTALLED"]], env=environment)


def test_locally():
    installed("init")
    installed("run", "experiment.yaml", "--config", "runs=2", "steps=200")
    assert Path("results/experiment/report.html").exists()
    assert_same_tables("results/experiment", run("results/experiment/resolved.yaml"))
    assert "21,888" in installed("plan").stdout


def test_the_guide_s_rule_races_the_suite():
    shutil.copy(ROOT / "examples/my_rules.py", ".")
    printed = installed("run", "my_rules.py", "--until", "overview").stdout
    assert as_shown(printed) in blocks("guide/rule.md", "text")
    assert "Your rule normalised_td" in Path("results/my_rules/report.html").read_text()


@pytest.mark.slurm
def test_on_slurm():
    installed("init")
    profile = Path("cluster/slurm/config.yaml")
    filled = profile.read_text().replace("my-account", "research").replace("my-partition", "main")
    profile.write_text(re.sub(r"# (default-resources|  slurm_)", r"\1", filled))
    installed("run", "experiment.yaml", "--no-figures", "--profile", "cluster/slurm")
    assert "submitted with SLURM jobid" in Path("results/experiment/logs/snakemake.log").read_text()
    assert_same_tables("results/experiment", run("experiment.yaml"))
