"""`Results.trajectory`"""

import numpy as np
import pytest

import offpolicy

from support import REFERENCE, ROOT, run, table


@offpolicy.algorithm(vectors="target", scalars="count", matrices="C")
def noisy(s, t, alpha):
    s.count += 1
    s.target = t.x
    s.C += np.outer(t.x, t.x_next)
    s.w += alpha * t.rho * (t.r + t.normal() + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x


@pytest.mark.parametrize("task", ["collision", "rooms"])
def test_its_errors_are_the_stored_scores(task):
    algorithms = {"gtd": {"lambda": 0.5, "eta": 1}, "mine": {"algorithm": noisy}}
    keys = {"task": task, "runs": 2, "steps": 200, "measures": ["ve", "pbe"]}
    run(keys | {"grid": {"alpha": [0.05, 1e100]}, "algorithms": algorithms}, "out")
    results = offpolicy.load("out")
    for name in ("runs", "rerun/runs"):
        for row in table(results, name).itertuples():
            steps = results.trajectory(row.instance, row.run).to_pandas()
            errors = steps.groupby("step")[["ve", "pbe"]].mean()[:-1]
            np.testing.assert_allclose(errors.mean(), [row.auc, row.pbe_auc], rtol=1e-9)
            np.testing.assert_allclose(errors["ve"][-10:].mean(), row.final, rtol=1e-9)


def test_its_rows_and_columns():
    results = offpolicy.sweep(noisy, alpha=0.05, runs=1, steps=25, progress=False)
    (instance,) = results.table("summary")["instance"]
    steps = results.trajectory(instance.as_py(), every=10).to_pydict()
    assert list(steps) == ["step", "target", "ve", "w", "count", "s.target", "C"]
    assert steps["step"] == steps["count"] == [0, 10, 20, 25]
    assert steps["w"][0] == [0] * 6
    assert np.shape(steps["C"]) == (4, 6, 6)
    for arguments in ((5,), (instance, 2), (instance, 0, 0), (float(instance.as_py()) + 4096,)):
        with pytest.raises(offpolicy.InputError):
            results.trajectory(*arguments)


def test_a_folder_of_format_1():
    results = offpolicy.load(ROOT / "tests/stored/format-1")
    row = next(table(results, "runs").itertuples())
    errors = results.trajectory(row.instance, row.run)["ve"].to_numpy()
    np.testing.assert_allclose(errors[:-1].mean(), row.auc, rtol=1e-9)


@pytest.mark.parametrize(
    ("algorithm", "lambda_", "exponent", "published"),
    [
        ("td", 0, 0, 0.78123),
        ("td", 0.5, -0.25, 0.75449),
        ("td", 0.9, -0.75, 0.75559),
        ("true_online_td", 0, 0, 0.78123),
        ("true_online_td", 0.5, 0, 0.68154),
        ("true_online_td", 0.9, -0.25, 0.50033),
    ],
)
@pytest.mark.usefixtures("no_statistics")
def test_mahmood_and_sutton_s_random_mdp(algorithm, lambda_, exponent, published):
    """Their best α is 10^exponent. Its neighbours in their grid are tried beside it."""
    arrays = np.load(REFERENCE / "random_mdp/task.npz")
    p, r, x = arrays["P"][:, 0], arrays["R"][:, 0], arrays["features"]
    moves = [
        {"state": s, "action": 0, "next": to, "probability": p[s, to], "reward": r[s, to]}
        for s, to in np.argwhere(p).tolist()
    ]
    task = offpolicy.Task(
        states=10,
        actions=1,
        gamma=0.99,
        start=0,
        transitions=moves,
        behaviour=0,
        target=0,
        features=x,
    )
    alphas = 10.0 ** (exponent + np.array([-0.25, 0, 0.25]))
    results = run(
        {
            "task": task,
            "transitions": REFERENCE / "random_mdp/transitions.parquet",
            "algorithms": {algorithm: {"alpha": alphas, "lambda": lambda_}},
        }
    )
    root_d = np.sqrt(np.linalg.matrix_power(p, 1000)[0])
    values = np.linalg.solve(np.eye(10) - 0.99 * p, (p * r).sum(axis=1))
    best = np.linalg.lstsq(root_d[:, None] * x, root_d * values)[0]

    def score(instance):
        w = [results.trajectory(instance, k)["w"].to_pylist()[1:] for k in range(50)]
        return np.mean((root_d * ((w - best) @ x.T)) ** 2) / np.mean((root_d * (x @ best)) ** 2)

    below, at, above = map(score, table(results, "summary")["instance"])
    assert below > at < above
    assert round(at, 5) == published
