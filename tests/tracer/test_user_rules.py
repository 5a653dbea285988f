"""The contract that users' rules are written against."""

import math
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.cli.main import main
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.verification import verify_rules
from offpolicy.usercode.files import read_python_file

from support import (
    ROOT,
    SMALL,
    assert_same_tables,
    compiled,
    error,
    experience,
    run,
    stamps,
    table,
    uncompiled,
    weight_history,
    write,
)

pytestmark = pytest.mark.usefixtures("no_statistics")


@pytest.mark.parametrize("features", [6, 19])
def test_state_is_read_before_it_is_written(features):
    @offpolicy.algorithm(vectors="a b last_x", scalars="n m", matrices="M")
    def rule(s, t, alpha):
        same, before = s.w, s.n
        s.w += alpha * (t.r + 0.1 - s.w @ t.x) * (t.x + s.last_x + s.M @ t.x) + alpha * s.m * s.b
        s.n += 1
        s.M = 0.5 * s.M + 0.01 * np.outer(s.last_x, s.a)
        s.a, s.b, s.last_x, s.m = s.b + same, 0.5 * s.a, t.x, 1 / (before + 9)

    data = experience({"name": "collision", "features": features})
    np.testing.assert_allclose(compiled(rule, data).ravel(), uncompiled(rule, data), rtol=1e-10)


def test_nan_is_not_hidden_by_minimum():
    @offpolicy.algorithm
    def rule(s, t, alpha):
        s.w += alpha * np.minimum(np.sqrt(s.w - 1), 1)

    assert np.isinf(compiled(rule, experience("collision"))[0, 1:]).all()


@pytest.mark.parametrize(
    ("source", "cure"),
    [
        ("def rule(s, t, alpha): return s.w + t.x", "Assign to the state"),
        ("def rule(s, t, alpha): pass", "never changes the weights"),
        ("def rule(s, t, alpha): s.w += s.z", "line 2: .*vectors='z'"),
        ("def rule(s, t, alpha): s.v = t.x", "line 2: .*vectors='v'"),
        ("def rule(s, t, alpha): s.w += t.reward", "line 2: .*reward"),
        ("def rule(s, t, alpha): s.w += undefined", "line 2: NameError"),
        ("def rule(s, t, alpha): s.w += np.ones(5)", "line 2: ValueError"),
        ("def rule(s, t, alpha): s.w += t.past(-1).x", "line 2: .*future"),
        ("def rule(s, t, alpha): s.w[0] += 1; return 1", "Assign to the state"),
        (
            "def rule(s, t, alpha): s.w += np.sort(t.x) * len(open('mine.py').read())",
            "top of the file",
        ),
        ("def rule(s, t, alpha, run=1): s.w += t.x", "Rename"),
        ("def rule(s, t, alpha, **more): s.w += t.x", "name of its own"),
        ("def rule(s, t, alpha): s.w += np.random.rand()", "random"),
        ("def rule(s, t, alpha): s.w = np.outer(t.x, t.x)", "declared a vector"),
        ("def rule(s, t, alpha) s.w", "line 2"),
        ("def rules(s, t, alpha): s.w += t.x", "Did you mean 'rules'"),
    ],
)
def test_a_rule_that_breaks_the_contract_is_refused(source, cure):
    Path("mine.py").write_text(f"import numpy as np\n{source}\n")
    with pytest.raises(offpolicy.InputError, match=rf"(?s)mine\.py.*{cure}"):
        verify_rules(
            read_experiment(
                {
                    "task": "collision",
                    "algorithms": {"m": {"algorithm": "mine.py:rule", "alpha": 0.1}},
                }
            )
        )


def test_true_online_td_is_the_online_lambda_return_algorithm():
    rule = read_python_file(ROOT / "examples/true_online.py").algorithms()["true_online_td"]
    data, alpha, lambda_ = experience("boyan", steps=40), 0.3, 0.8
    task, outcomes = data.model, data.sampler.run(0).outcomes
    x = np.vstack([data.sampler.features(0), np.zeros(4)])
    now, ahead = x[task.state[outcomes]], x[task.next_state[outcomes]]
    reward, gamma = task.targets[0].reward[outcomes], task.targets[0].discount[outcomes]
    assert (gamma == 0).sum() > 2

    # Sutton & Barto (2018), section 12.4: each horizon redoes every update from the start.
    weights = [np.zeros(4)]
    for horizon in range(1, len(outcomes)):
        returns, later = {}, weights[-1] @ ahead[horizon - 1]
        for k in reversed(range(horizon)):
            mixed = (1 - lambda_) * weights[k] @ ahead[k] + lambda_ * later
            later = returns[k] = reward[k] + gamma[k] * mixed
        w = np.zeros(4)
        for k in range(horizon):
            w = w + alpha * (returns[k] - w @ now[k]) * now[k]
        weights.append(w)

    values = {"alpha": alpha, "lambda_": lambda_}
    (history,) = weight_history(rule, data, **values)
    np.testing.assert_allclose(history, weights, atol=1e-12)
    expected = error("ve", task, data.sampler.features(0), np.array([weights]))
    np.testing.assert_allclose(compiled(rule, data, **values).ravel(), expected, rtol=1e-11)


MINE = """
import offpolicy
from helper import SCALE

@offpolicy.algorithm(vectors="z")
def td(s, t, alpha, lambda_, damping=1):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += SCALE * alpha * damping * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z
"""


def test_an_edit_reruns_only_the_rule_s_own_shards():
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("SCALE = 1")
    mine = {"mine": {"algorithm": "mine.py:td", "damping": [0.5, 1]}}
    study = write("study.yaml", SMALL | {"algorithms": SMALL["algorithms"] | mine})
    summary = table(run(study, "out"), "summary")
    ours, theirs = summary.query("damping == 1"), summary.query("label == 'td'")
    np.testing.assert_allclose(ours["auc_mean"], theirs["auc_mean"], rtol=1e-9)
    assert set(ours["algorithm"]) == {"own_td"}
    assert theirs["damping"].isna().all()
    before = stamps("out")

    Path("mine.py").write_text(MINE.replace("    s.z =", "    # A comment.\n    s.z ="))
    run(study, "out")
    assert stamps("out") == before

    Path("helper.py").write_text("SCALE = 2")
    run(study, "out")
    assert {name[:4] for name, _ in stamps("out").items() - before.items()} == {"mine"}
    assert_same_tables("out", run(study))

    Path("helper.py").unlink()
    Path("mine.py").unlink()
    assert_same_tables("out", run("out/resolved.yaml"))


@pytest.mark.parametrize(
    ("file", "verdict"),
    [
        ("mine.py", "yes"),
        (ROOT / "examples/true_online.py", "only at λ = 0"),
        (f"{ROOT}/examples/adaptive.py:adam_td", "no"),
    ],
)
def test_check(file, verdict, capsys):
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("SCALE = 1")
    assert main(["check", str(file)]) == 0
    printed = capsys.readouterr().out
    assert "agrees with uncompiled: yes" in printed
    assert f"reduces to TD on-policy: {verdict}\n" in printed


def test_check_fails_when_the_two_differ(capsys):
    Path("mine.py").write_text(
        "import numpy as np\n"
        "def rule(s, t, alpha): s.w += alpha * (1 if hasattr(t.r, 'content') else 2) * t.x"
    )
    assert main(["check", "mine.py"]) == 1
    assert "uncompiled: NO" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "status", "told"),
    [
        ("s.w += alpha * t.x / (s.w @ t.x)", 1, "division by 0"),
        ("s.w += alpha * t.x.cumprod()", 0, "mine.py, line 2: .cumprod cannot be compiled"),
        ("s.w += alpha * t.past(len(range(n))).x", 0, "n = 3"),
    ],
)
def test_check_says_what_it_finds(line, status, told, capsys):
    Path("mine.py").write_text(f"def rule(s, t, alpha, n):\n    {line}")
    assert main(["check", "mine.py"]) == status
    assert told in capsys.readouterr().out


def test_a_function_without_a_file_works():
    cell = {"offpolicy": offpolicy, "SCALE": math.pi}
    exec(MINE.replace("from helper import SCALE", ""), cell)
    options = {"runs": 2, "steps": 300, "lambda_": 0.5, "progress": False}
    ours = table(offpolicy.sweep(cell["td"], alpha=0.01, **options), "summary")
    theirs = table(offpolicy.sweep("td", alpha=0.01 * math.pi, **options), "summary")
    np.testing.assert_allclose(ours["auc_mean"], theirs["auc_mean"], rtol=1e-10)
