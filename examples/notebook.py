"""A task and a rule made in Python, run in this process, and drawn on one's own axes."""

import matplotlib.pyplot as plt
import numpy as np

import offpolicy

ring = offpolicy.Task(
    name="ring",
    states=10,
    actions=["back", "on"],
    gamma=0.9,
    start=0,
    transitions=[
        {"state": state, "action": action, "next": (state + move) % 10, "reward": float(state == 9)}
        for state in range(10)
        for action, move in (("back", -1), ("on", 1))
    ],
    behaviour="uniform",
    target={"default": {"back": 0.2, "on": 0.8}},
    features="tabular",
)


@offpolicy.algorithm(vectors="z")
def clipped_td(s, t, alpha, lambda_, limit):
    s.z = np.clip(t.rho * (t.gamma * lambda_ * s.z + t.x), -limit, limit)
    s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z


results = offpolicy.run(
    {
        "task": ring,
        "runs": 10,
        "steps": 5000,
        "grid": {"alpha": 2.0 ** np.arange(-10, 0), "lambda": [0, 0.9]},
        "algorithms": {"td": None, "clipped": {"algorithm": clipped_td, "limit": [2, 4, 8]}},
    }
)
print(results.table("best").to_pandas()[["label", "lambda_", "criterion", "rerun_auc_mean"]])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
results.plot("sensitivity", left, panel=1)
results.plot("learning_curves", right)
figure.savefig("ring.png")
