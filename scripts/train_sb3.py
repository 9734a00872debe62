"""Train a Stable-Baselines3 agent on `SchedulingEnv`, and evaluate it exactly.

    pip install ".[gym]" stable-baselines3
    python scripts/train_sb3.py

It takes about two minutes on one core. docs/learning.md has the result.
"""

import argparse
from functools import partial
from importlib.metadata import version

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import aoi_fast as aoi
from aoi_fast.gym import SchedulingEnv

NETWORK = aoi.Network([0.9, 0.5, 0.3], max_age=30)
ENVIRONMENTS = 16
DISCOUNT = 0.95


def train(steps, seed):
    """Return a trained model."""
    copies = make_vec_env(SchedulingEnv, ENVIRONMENTS, seed, env_kwargs={"network": NETWORK})
    # Only the rewards are scaled, as the model's buffer would cut scaled observations to integers.
    scaled = VecNormalize(copies, norm_obs=False, gamma=DISCOUNT)
    model = PPO(
        "MlpPolicy",
        scaled,
        learning_rate=lambda remaining: 1e-3 * remaining,
        n_steps=256,
        batch_size=512,
        gamma=DISCOUNT,
        gae_lambda=0.8,
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=400_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    model = train(arguments.steps, arguments.seed)
    likeliest = partial(model.predict, deterministic=True)
    learned = SchedulingEnv(NETWORK).as_policy(likeliest, vectorized=True)

    packages = "stable-baselines3", "torch", "gymnasium", "numpy"
    print(", ".join(f"{package} {version(package)}" for package in packages))
    print(f"{NETWORK}; {arguments.steps:,} steps, seed {arguments.seed}")
    least = aoi.solve(NETWORK, "optimal").cost()
    for policy in (learned, "maxweight", "whittle", "optimal"):
        solution = aoi.solve(NETWORK, policy)
        excess = 100 * (solution.cost() / least - 1)
        print(f"{policy!s:10} {solution.cost():.6f}  {excess:+.3f} %  {solution.error_kind}")


if __name__ == "__main__":
    main()
