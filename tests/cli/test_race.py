"""A file of rules in place of an experiment. tests/test_installed.py runs the whole suite."""

from pathlib import Path

import pytest

from offpolicy.cli.main import main
from offpolicy.cli.race import read_race

RULES = """
def td(s, t, alpha):
    s.w += alpha * (t.r - s.w @ t.x) * t.x

def damped(s, t, alpha, damping):
    s.w += alpha / (1 + damping) * (t.r - s.w @ t.x) * t.x
"""


@pytest.fixture(autouse=True)
def _rules():
    Path("a=b.py").write_text(RULES)


def test_rules_join_the_baselines_on_every_task():
    race = read_race("a=b.py", [], ["algorithms.damped.damping=[1, 2]"])
    assert (race.name, len(race.by_folder)) == ("a=b", 9)
    for experiment in race.by_folder.values():
        labels = experiment.labels
        assert (labels["td"].algorithm, labels["own_td"].algorithm) == ("td", "own_td")
        assert len(labels["damped"]) == 2 * len(labels["own_td"]) >= 30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a=b.py"], "--config 'algorithms.damped.damping="),
        (["--config", "runs=2", "a=b.py:damped"], "'damping' has no values"),
        (["--dry-run", "a=b.py:dampd"], "Did you mean 'damped'"),
        (["--profile", "cluster/slurm", "absent.py"], "absent.py"),
        (["--jobscript", "a=b.py", "absent.yaml"], "absent.yaml"),
        (["absent.yaml", "--config", "algorithms.x.algorithm=a=b.py"], "absent.yaml"),
    ],
)
def test_the_file_is_found_among_options(arguments, message, capsys):
    assert main(["run", *arguments]) == 2
    assert message in capsys.readouterr().err
