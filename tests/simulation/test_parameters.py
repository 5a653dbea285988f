"""Parameters of every kind, and users' names beside ours."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment

from support import ROOT, assert_same_tables, run, stamps, table

TINY = {"task": "collision", "runs": 2, "steps": 200}


def update(s, t):
    return t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


def options(s, t, rate, mode="plain", twice=False):
    s.w += rate * {"plain": 1, "no": 0.5}[mode] * (2 if twice else 1) * update(s, t)


def bare(s, t):
    s.w += 2**-5 * update(s, t)


def test_text_booleans_and_no_step_size():
    swept = {"algorithm": options, "rate": 2**-5, "mode": ["plain", "no"], "twice": [True, "false"]}
    td = {"alpha": "2^-6 .. 2^-4", "lambda": 0}
    keys = TINY | {"algorithms": {"td": td, "mine": swept, "bare": {"algorithm": bare}}}
    results = run(keys)
    types = {field.name: str(field.type) for field in results.table("summary").schema}
    assert (types["mode"], types["twice"], types["rate"]) == ("string", "bool", "double")
    summary = table(results, "summary")
    td, mine, alone = (summary[summary["label"] == name] for name in ("td", "mine", "bare"))
    assert td[["mode", "twice", "rate"]].isna().all(axis=None)
    assert pd.concat([mine, alone])["alpha"].isna().all()
    assert mine[["mode", "twice"]].to_numpy().tolist() == [
        [mode, twice] for mode in ("no", "plain") for twice in (False, True)
    ]
    np.testing.assert_allclose(mine["auc_mean"], td["auc_mean"].to_numpy()[[0, 1, 1, 2]])
    np.testing.assert_allclose(alone["auc_mean"], td["auc_mean"].iloc[1])
    assert summary["instance"].is_unique


def test_one_more_kernel_leaves_the_others_results_standing():
    def keys(*n):
        return TINY | {"algorithms": {"nstep_td": {"alpha": [0.01, 0.1], "n": list(n)}}}

    before = stamps(run(keys(1, 4), "out").folder)
    assert before.items() < stamps(run(keys(1, 2, 4), "out").folder).items()
    assert_same_tables("out", run(keys(1, 2, 4)))
    assert_same_tables("out", run("out/resolved.yaml"))


@pytest.mark.parametrize(
    ("algorithms", "message"),
    [
        ({"nstep_td": {"alpha": 1, "n": 2.5}}, "whole number"),
        ({"nstep_td": {"alpha": 1, "n": 10**6}}, "limit of"),
        ({"residual_gradient": {"alpha": 1, "double": "maybe"}}, "true or false"),
        ({"m": {"algorithm": options, "rate": [0.1, "fast"]}}, "not a finite number"),
        ({"m": {"algorithm": options, "rate": ["on", "off"]}}, "text or a boolean"),
        ({x: {"algorithm": options, "rate": v} for x, v in (("a", 1), ("b", "x"))}, "share a"),
    ],
)
def test_bad_values(algorithms, message):
    with pytest.raises(offpolicy.InputError, match=message):
        read_experiment(TINY | {"algorithms": algorithms})


def test_values_that_differ_by_rounding_are_one():
    def labels(**lambdas):
        algorithms = {name: {"alpha": 2**-25, "lambda": v} for name, v in lambdas.items()}
        return read_experiment(TINY | {"algorithms": algorithms}).labels

    both = labels(td=[0.1 + 0.2, 0.3, 0.3 + 1e-12], etd=0.1 + 0.2)
    assert both["td"].parameters["lambda_"].tolist() == [0.3, 0.3 + 1e-12]
    assert both["etd"].grids == [{"alpha": (2**-25,), "lambda_": (0.3,)}]
    assert labels(td=0.1 + 0.2)["td"].parameters["lambda_"] == 0.1 + 0.2


def test_a_grid_that_misses_its_parameter_is_named():
    def rule(s, t, alpha, lam=0.9):
        s.w += alpha * lam * update(s, t)

    keys = TINY | {"grid": {"alpha": 0.1, "lambda": [0, 1]}}
    with pytest.warns(InputWarning, match="grid.lambda: does not reach mine.*'lam'"):
        read_experiment(keys | {"algorithms": {"td": None, "mine": {"algorithm": rule}}})
    with warnings.catch_warnings(action="error"):
        read_experiment(keys | {"algorithms": {"td": None, "nstep_td": {"n": 2}}})


def test_sweep_keeps_its_own_arguments_apart():
    def rule(s, t, alpha, steps=3):
        s.w += alpha * steps * update(s, t)

    with pytest.raises(offpolicy.InputError, match="'steps' is both"):
        offpolicy.sweep(rule, alpha=0.1, steps=[1, 2])
    results = offpolicy.sweep(bare, measures=["ve", "pbe"], progress=False, **TINY)
    assert table(results, "summary")["pbe_auc_mean"].notna().all()


@pytest.mark.parametrize("task", ["collision", "rooms"])
def test_a_rule_is_unstable_against_its_own_start(task):
    def optimistic(s, t, alpha):
        s.w = np.where(t.step == 0, 3 / t.x.sum(), s.w)
        s.w += alpha * update(s, t)

    results = offpolicy.sweep(optimistic, task, alpha=[1e-3, 4], runs=2, steps=300, progress=False)
    summary = table(results, "summary")
    assert summary["auc_mean"].min() > 0.7
    assert summary["unstable"].tolist() == [False, True]


def test_a_rule_with_a_built_in_s_name_stays_the_user_s():
    (own,) = (
        x
        for x in read_experiment(ROOT / "examples/true_online.yaml").labels.values()
        if x.program.user_rule
    )
    assert (own.name, own.algorithm) == ("True online TD", "own_true_online_td")


def capped(s, t, alpha, cap=np.inf, floor=None, shares=(0.25, 0.75), squash=np.tanh):
    rho = min(t.rho, cap) if floor is None else max(min(t.rho, cap), floor)
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    s.w += alpha * rho * (shares[0] * squash(delta) + shares[-1] * delta) * t.x


def capped_by_hand(cap=1e9, floor=0.0, first=0.25, last=0.75):
    """The same rule's auc, with plain numbers for parameters."""

    def rule(s, t, alpha):
        delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
        s.w += alpha * np.clip(t.rho, floor, cap) * (first * np.tanh(delta) + last * delta) * t.x

    return table(offpolicy.sweep(rule, alpha=0.05, progress=False, **TINY), "summary")["auc_mean"][
        0
    ]


@pytest.mark.parametrize(
    ("given", "column", "expected"),
    [
        ({}, "cap", {np.inf: {}}),
        ({"cap": [1.5, ".inf"]}, "cap", {1.5: {"cap": 1.5}, np.inf: {}}),
        ({"floor": [0.5]}, "floor", {0.5: {"floor": 0.5}}),
        ({"floor": [None, 1]}, "floor", {"1": {"floor": 1.0}, "None": {}}),
        ({"shares": [1, 0]}, "shares", {"(1.0, 0.0)": {"first": 1.0, "last": 0.0}}),
        (
            {"shares": [[0.25, 0.75], ["1/2"]]},
            "shares",
            {"(0.25, 0.75)": {}, "(0.5,)": {"first": 0.5, "last": 0.5}},
        ),
    ],
)
def test_defaults_of_inf_none_and_tuples(given, column, expected):
    algorithms = {"mine": {"algorithm": "mine.py:capped", "alpha": 0.05} | given}
    Path("mine.py").write_text(f"import numpy as np\n{inspect.getsource(capped)}")
    with warnings.catch_warnings(action="error", category=InputWarning):  # It compiles.
        summary = table(run(TINY | {"algorithms": algorithms}, "out"), "summary")
    assert summary[column].tolist() == list(expected)
    assert {"floor", "shares", "squash"} & set(summary) <= set(given)
    by_hand = [capped_by_hand(**values) for values in expected.values()]
    np.testing.assert_allclose(summary["auc_mean"], by_hand, rtol=1e-10)
    assert_same_tables("out", run("out/resolved.yaml"))


def test_a_grid_that_leaves_none_alone_joins_one_that_sweeps_it():
    grids = [{"algorithm": capped, "alpha": 0.05}, {"alpha": 0.05, "floor": 0.5}]
    summary = table(run(TINY | {"algorithms": {"mine": grids}}), "summary")
    assert summary["floor"].tolist() == ["0.5", "None"]
    np.testing.assert_allclose(summary["auc_mean"], [capped_by_hand(floor=0.5), capped_by_hand()])
