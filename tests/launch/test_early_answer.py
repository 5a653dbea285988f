"""A command prints its answer, and names the top report, as soon as each is there."""

from pathlib import Path

from offpolicy.cli.main import main
from offpolicy.figures import saving
from offpolicy.pipeline.steps import draw
from offpolicy.simulation import rule_trial

from support import SMALL, write

RULE = """import offpolicy

@offpolicy.algorithm()
def mine(s, t, alpha):
    s.w += alpha * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x
"""


def test_the_verdict_does_not_wait_for_the_tasks_figures(monkeypatch, capsys):
    def fail(_):
        raise OSError("no figures today")

    monkeypatch.setattr(draw, "write", fail)
    monkeypatch.setattr(saving, "forked_map", lambda *_: [])  # The top page can do without.
    study = {key: value for key, value in SMALL.items() if key != "task"}
    write("race.yaml", study | {"tasks": ["collision", "random_walk"]})
    assert main(["run", "race.yaml", "--out", "out", "-j2"]) == 1
    printed = capsys.readouterr()
    assert printed.out.count("Lowest error when tuned") == 1
    assert f"Open {Path('out/report.html').absolute()}" in printed.out
    assert "Each task's own report is still to come" in printed.err
    assert not list(Path("out").glob("*/report.html"))


def test_a_rule_is_tried_only_when_there_is_work(monkeypatch, capsys):
    tried, try_rule = [], rule_trial.try_rule
    monkeypatch.setattr(rule_trial, "try_rule", lambda *both: tried.append(1) or try_rule(*both))
    Path("mine.py").write_text(RULE)
    mine = {"algorithms": {"mine": {"algorithm": "mine.py:mine"}}, "grid": {"alpha": 0.1}}
    write("study.yaml", SMALL | mine)
    for options, trials in ([], 1), ([], 1), (["--config", "seed=1"], 2):
        assert main(["run", "study.yaml", "--no-figures", *options]) == 0
        assert len(tried) == trials
    assert capsys.readouterr().err.count("Nothing to be done") == 1


def test_the_early_answer_is_the_one_that_the_finished_folder_gives(capsys):
    """Advice to a rule that does not learn comes from the exact analysis."""
    diverging = {"task": "baird", "algorithms": "td", "grid": {"alpha": 0.01, "lambda": 0}}
    write("study.yaml", SMALL | diverging)
    assert main(["run", "study.yaml", "--out", "out", "-j1"]) == 0
    early, _, _ = capsys.readouterr().out.partition("Results are in")
    assert main(["show", "out"]) == 0
    finished, _, _ = capsys.readouterr().out.partition("Results are in")
    assert "expected update" in finished
    assert early.strip() == finished.strip()
