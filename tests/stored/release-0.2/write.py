"""Wrote the result folders beside it, with release 0.2 (commit be4c760) on Python 3.11.

They are never written again. It was run in an empty folder as `python - < write.py`, which keeps
this file's path out of the pickle.
"""

import collections
import shutil
from pathlib import Path

import numpy as np

import offpolicy

OWN_CODE = """\
import collections

import numpy as np

import offpolicy


@offpolicy.algorithm(vectors="z")
def traced(s, t, alpha, lambda_):
    s.z = t.rho * (t.gamma * lambda_ * s.z + t.x)
    s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z


@offpolicy.algorithm
class Median:
    def __init__(self):
        self.sizes = collections.deque(maxlen=5)

    def __call__(self, s, t, alpha):
        delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
        self.sizes.append(abs(delta))
        s.w += alpha * t.rho * delta / (1 + np.median(self.sizes)) * t.x


def worst(w, task):
    return np.abs(task.features @ w - task.values)[task.mu > 0].max()
"""


@offpolicy.algorithm(vectors="z")
def replay(s: offpolicy.State, t: offpolicy.Transition, alpha, lambda_):
    u = t.past(3 * t.random())
    s.z = u.rho * (u.gamma * lambda_ * s.z + u.x)
    s.w += alpha * (u.r + u.gamma_next * (s.w @ u.x_next) - s.w @ u.x) * s.z


@offpolicy.algorithm
class Median:
    def __init__(self):
        self.sizes = collections.deque(maxlen=5)

    def __call__(self, s, t, alpha):
        delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
        if not np.isfinite(delta):
            raise offpolicy.InputError("The error is not finite.")
        self.sizes.append(abs(delta))
        s.w += alpha * t.rho * delta / (1 + np.median(self.sizes)) * t.x


def worst(w, task):
    return np.abs(task.features @ w - task.values)[task.mu > 0].max()


def lean(observation):
    return [0.2, 0.8] if observation[2] > 0 else [0.8, 0.2]


SMALL = {"runs": 2, "steps": 40, "grid": {"alpha": [2**-5, 2**-3], "lambda": 0.5}}
PICKLED = SMALL | {
    "name": "pickled",
    "task": {"name": "random_walk", "right": 0.6},
    "measures": ["ve", worst],
    "algorithms": {"replay": {"algorithm": replay}, "median": {"algorithm": Median}},
}


def write_all():
    generator = np.random.default_rng(0)
    x = generator.random((161, 2))
    np.savez(
        "log.npz",
        run=np.repeat(range(4), 40),
        x=x[:-1],
        x_next=x[1:],
        reward=x[:-1, 0] - 0.5 * x[1:, 0],
        gamma=np.full(160, 0.5),
        pi=generator.choice([0.25, 0.75], 160),
        b=np.full(160, 0.5),
    )
    np.savez("states.npz", x=x[:5], value=x[:5, 0])
    Path("own.py").write_text(OWN_CODE)
    pole = offpolicy.Task.from_gymnasium(
        "CartPole-v1",
        gamma=0.5,
        behaviour="uniform",
        target=lean,
        features=lambda observation: [1, observation[2]],
        evaluation={"states": 4, "rollouts": 2},
    )
    experiments = {
        "log": {"task": {"stream": "log.npz", "evaluation": "states.npz"}, "algorithms": ["td"]},
        "gymnasium": {"task": pole, "algorithms": ["td"]},
        "many": {
            "tasks": {"walk": {"name": "random_walk", "states": [3, 5]}},
            "algorithms": ["td", "etd"],
        },
        "own": {
            "task": PICKLED["task"],
            "measures": ["ve", "own.py:worst"],
            "algorithms": {
                "traced": {"algorithm": "own.py:traced"},
                "median": {"algorithm": "own.py:Median"},
            },
        },
        "pickled": PICKLED,
    }
    for name, keys in experiments.items():
        offpolicy.run(SMALL | keys | {"name": name}, name, progress=False)
    # To save room, only the log and the rules from a file keep their shards.
    for name in ("gymnasium", "many", "pickled"):
        for shards in list(Path(name).glob("**/shards")):
            shutil.rmtree(shards)
    for lock in list(Path().glob("**/.offpolicy/lock")):
        lock.unlink()
    for name in ("log.npz", "states.npz", "own.py"):
        Path(name).unlink()


if __name__ == "__main__":
    write_all()
