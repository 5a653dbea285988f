"""The package as tests/install-and-test installs it: in a clean venv that is not activated."""

import os
import re
from pathlib import Path

import pytest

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


def test_the_tutorial_s_rule_races_the_suite():
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    Path("my_rules.py").write_text(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)[0])
    smaller = "--until", "overview", "--config", "runs=6", "rerun_runs=6"
    printed = installed("run", "my_rules.py", *smaller).stdout
    assert "Your rule normalised_td does not beat the best baseline" in printed
    assert "It does not learn on baird" in printed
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
