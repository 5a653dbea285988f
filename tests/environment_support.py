"""A small environment to vary, and a way to roll it out without a sweep."""

import tempfile
from pathlib import Path

import gymnasium
import numpy as np

import offpolicy
from offpolicy.experiment.reading import read_experiment
from offpolicy.tasks.gymnasium.rolling_out import roll_out


class Coins(gymnasium.Env):
    """Three steps, each of which pays +1 or −1 by a fair coin. The observation is the time."""

    observation_space = gymnasium.spaces.Box(0, 3, (1,), float)

    def __init__(self):
        self.action_space = gymnasium.spaces.Discrete(2)

    def prepare(self, seed):
        pass

    def draw(self):
        return self.np_random.random()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.prepare(seed)
        return np.zeros(1), {}

    def step(self, action):
        reward = 1.0 if self.draw() < 0.5 else -1.0
        self.time += 1
        return np.array([float(self.time)]), reward, self.time == 3, False, {}


def task_of(env, **keys):
    given = {"gamma": 1, "behaviour": "uniform", "target": "uniform", "features": lambda o: o}
    given["evaluation"] = {"states": 4, "rollouts": 2}
    return offpolicy.Task.from_gymnasium(env, **given | keys)


def stream_of(task, **keys):
    keys = {"task": task, "runs": 1, "steps": 400} | keys
    return read_experiment(keys | {"algorithms": {"td": {"alpha": 0.1, "lambda": 0}}}).data


def rolled(task, cores=1, **keys):
    """Returns the steps of all runs, and the evaluation states if there are any."""
    stream, folder = stream_of(task, **keys), Path(tempfile.mkdtemp(dir="."))
    roll_out(stream, folder, cores)
    return [np.load(folder / file) for file in stream.files]
