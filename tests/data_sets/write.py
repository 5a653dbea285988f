"""Writes this folder's data sets with the libraries themselves, and what they read back of each.

Run it here, with minari[hdf5,arrow,create], stable-baselines3 and ray[rllib] installed.
"""

import os
import shutil
from pathlib import Path
from unittest import mock

import gymnasium
import h5py
import numpy as np

LIMIT = 14  # So short that some of CartPole's episodes end, and others are truncated.


def cart_pole(config=None):
    return gymnasium.make("CartPole-v1", max_episode_steps=LIMIT)


def with_a_dict():
    env = cart_pole()
    box = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    space = gymnasium.spaces.Dict({"cart": box, "pole": box})
    return gymnasium.wrappers.TransformObservation(
        env, lambda state: {"cart": state[:2], "pole": state[2:]}, space
    )


def write_minari():
    import minari

    os.environ["MINARI_DATASETS_PATH"] = str(Path("minari").absolute())
    for name, make, kind, episodes in (
        ("hdf5-v0", cart_pole, "hdf5", 11),
        ("arrow-v0", cart_pole, "arrow", 11),
        ("dict-v0", with_a_dict, "arrow", 2),
    ):
        env = minari.DataCollector(make(), data_format=kind)
        for seed in range(episodes):
            env.reset(seed=seed)
            env.action_space.seed(seed)
            while not any(env.step(env.action_space.sample())[2:4]):
                pass
        env.create_dataset(name)


def write_d4rl():
    """D4RL needs the retired mujoco-py, so this is its layout, filled with Minari's episodes."""
    import minari

    episodes = list(minari.load_dataset("hdf5-v0"))
    names = {"rewards": "rewards", "terminals": "terminations", "timeouts": "truncations"}
    with h5py.File("d4rl.hdf5", "w") as file:
        file["observations"] = np.concatenate([each.observations[:-1] for each in episodes])
        for name, theirs in (names | {"actions": "actions"}).items():
            file[name] = np.concatenate([getattr(each, theirs) for each in episodes])
        file["infos/qpos"] = file["observations"][:, :2]
        file["metadata/algorithm"] = "random"


def write_stable_baselines():
    from stable_baselines3 import DQN, PPO
    from stable_baselines3.common.env_util import make_vec_env

    names = "observations", "next_observations", "actions", "rewards", "dones", "timeouts"
    # One buffer is partly filled, and the other has wrapped round.
    for name, size in (("partial", 180), ("wrapped", 90)):
        model = DQN("MlpPolicy", make_vec_env(cart_pole, 3, seed=0), buffer_size=size, seed=0)
        buffer = model.learn(120).replay_buffer
        arrays = {key: getattr(buffer, key) for key in (*names, "pos", "full")}
        np.savez_compressed(f"sb3_{name}.npz", **arrays)
        # What the library itself would learn from, oldest first, for each environment in turn.
        order = np.arange(buffer.pos - buffer.size(), buffer.pos) % buffer.buffer_size
        samples = []
        for number in range(3):  # It draws each step's environment at random.
            with mock.patch("numpy.random.randint", return_value=np.full(len(order), number)):
                samples.append(buffer._get_samples(order))
        fields = "observations", "next_observations", "rewards", "dones"
        read = {key: np.concatenate([getattr(each, key) for each in samples]) for key in fields}
        np.savez_compressed(f"sb3_{name}_as_read.npz", **read)

    model = PPO("MlpPolicy", make_vec_env(cart_pole, 2, seed=0), n_steps=40, batch_size=40, seed=0)
    model.gamma = model.rollout_buffer.gamma = 0.9
    model.rollout_buffer.gae_lambda = 1
    _, callback = model._setup_learn(80)
    model.collect_rollouts(model.env, callback, model.rollout_buffer, 40)
    names = "observations", "rewards", "episode_starts", "returns"
    np.savez_compressed("sb3_rollout.npz", **{k: getattr(model.rollout_buffer, k) for k in names})
    next(model.rollout_buffer.get())  # Training does this, which flattens some of the arrays.
    trained = {key: getattr(model.rollout_buffer, key) for key in names}
    np.savez_compressed("sb3_rollout_trained.npz", **trained)


def write_rllib():
    import ray
    from ray.rllib.algorithms.ppo import PPOConfig
    from ray.rllib.offline.offline_env_runner import OfflineSingleAgentEnvRunner
    from ray.tune import register_env

    ray.init(num_cpus=2, include_dashboard=False)
    register_env("short", cart_pole)
    config = PPOConfig().environment("short").env_runners(num_envs_per_env_runner=2)
    config = config.debugging(seed=0).offline_data(
        output=str(Path("rllib").absolute()),
        output_write_episodes=False,
        output_compress_columns=[],
        output_max_rows_per_file=40,
        output_write_method_kwargs={"min_rows_per_file": 40},
    )
    runner = OfflineSingleAgentEnvRunner(config=config)
    for _ in range(3):
        runner.sample(num_timesteps=40)
    # Ray's names differ from run to run, and are long.
    for number, file in enumerate(sorted(Path("rllib").rglob("*.parquet"))):
        file.rename(f"rllib/part-{number}.parquet")
    for folder in filter(Path.is_dir, list(Path("rllib").iterdir())):
        shutil.rmtree(folder)
    ray.shutdown()


if __name__ == "__main__":
    for folder in ("minari", "rllib"):
        shutil.rmtree(folder, ignore_errors=True)
    write_minari()
    write_d4rl()
    write_stable_baselines()
    write_rllib()
