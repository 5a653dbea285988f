import numpy as np
import pandas as pd

import offpolicy

angle = np.cumsum(np.random.default_rng(0).normal(0.1, 0.05, 80_000))  # A robot circles a lamp.
pd.DataFrame({"light": 1 + np.cos(angle), "side": np.sin(angle)}).to_csv("robot.csv", index=False)

task = {"stream": "robot.csv", "state": ["light", "side"], "cumulant": "light", "gamma": 0.9}
task["features"] = {"tilings": 4, "tiles": 8, "separately": True}
td = {"alpha": "2^-8 .. 2^-3", "lambda": [0, 0.9]}
results = offpolicy.run({"task": task, "runs": 10, "algorithms": {"td": td}}, "results/robot")
print(results)
print(results.predict([[1.0, -1.0], [1.0, 1.0]], "td"))  # Turning to the lamp, and away from it.
