"""Writes robot.csv: two sensors of a robot that circles a lamp."""

import numpy as np
import pandas as pd

angle = np.cumsum(np.random.default_rng(1).normal(0.1, 0.05, 80_000))
log = pd.DataFrame({"light": 1 + np.cos(angle), "side": np.sin(angle)})
log.round(4).to_csv("robot.csv", index=False)
