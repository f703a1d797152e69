"""Explores Gymnasium's Pendulum-v1 with a plain network, and scores what it has learned.

python3 gym_pendulum.py [SEEDS]
"""

import statistics
import sys
from typing import Any

import gymnasium
import numpy as np
import torch

import flexplore.gym

STEPS = 1000
METHODS: dict[str, dict[str, Any]] = {
    "random": {"policy": "random"},
    "flex": {},
}


def explore(seed: int, **options: Any) -> torch.nn.Module:
    torch.manual_seed(seed)
    net = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.Tanh(), torch.nn.Linear(32, 3))
    env = gymnasium.make("Pendulum-v1")
    flexplore.gym.explore(env, net, STEPS, seed=seed, **options)
    return net


def error(net: torch.nn.Module) -> float:
    """The squared error of the rates over their squared size, on episodes of random actions."""
    env = gymnasium.make("Pendulum-v1")
    env.action_space.seed(0)
    points, rates = [], []
    for episode in range(1000, 1050):
        x = env.reset(seed=episode)[0]
        for _ in range(20):
            u = env.action_space.sample()
            after = env.step(u)[0]
            points.append(np.concatenate([x, u]))
            rates.append((after - x) / env.get_wrapper_attr("dt"))
            x = after
    z, truth = torch.tensor(np.array(points)), torch.tensor(np.array(rates))
    return float((net(z).detach() - truth).square().sum() / truth.square().sum())


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    for name, options in METHODS.items():
        print(f"{name:20} {statistics.median(error(explore(s, **options)) for s in seeds):.4f}")
