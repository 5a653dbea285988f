"""A study of a rule whose kernel is wrong on chosen steps."""

from pathlib import Path

import numpy as np

from support import table

# Only a symbol has `content`. So on NumPy this is TD(0), and its kernel is wrong where WHEN holds.
WRONG = """
def rule(s, t, alpha):
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    s.w += alpha * t.rho * delta * t.x + 1e-3 * hasattr(t.r, "content") * (WHEN) * t.x
"""
ALGORITHMS = {"td": {"lambda": 0}, "mine": {"algorithm": "mine.py:rule"}}
KEYS = {"task": "collision", "runs": 2, "steps": 1000, "algorithms": ALGORITHMS}
KEYS["grid"] = {"alpha": [2**-8, 2**-6, 2**-4]}


def wrong_where(condition):
    Path("mine.py").write_text(WRONG.replace("WHEN", condition))


def assert_is_td(folder):
    for name in ("summary", "rerun/summary"):
        by_label = table(folder, name).groupby("label")["auc_mean"]
        np.testing.assert_allclose(*map(by_label.get_group, ("mine", "td")), rtol=1e-10)
