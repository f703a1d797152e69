"""Explores a Gymnasium environment with a Box action space, and scores the learned network.

python3 gym_env.py [Pendulum-v1 [STEPS]]
"""

import sys
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import flatdim, flatten

import flexplore.gym


def unexplained(env: gymnasium.Env[Any, Any], net: torch.nn.Module) -> float:
    """The squared error on fresh transitions under random actions, over that of predicting 0."""
    points, rates = [], []
    env.action_space.seed(0)
    for episode in range(1000, 1050):
        x = np.array(flatten(env.observation_space, env.reset(seed=episode)[0]))
        for _ in range(20):
            action = env.action_space.sample()
            observation, _, terminated, truncated, _ = env.step(action)
            after = np.array(flatten(env.observation_space, observation))
            points.append([*x, *action.ravel()])
            rates.append(list((after - x) / getattr(env.unwrapped, "dt", 1.0)))
            x = after
            if terminated or truncated:
                break
    z, truth = torch.tensor(points).float(), torch.tensor(rates).float()
    return float((net(z).detach() - truth).square().sum() / truth.square().sum())


def main(name: str = "Pendulum-v1", steps: str = "1000") -> None:
    torch.manual_seed(0)
    env = gymnasium.make(name)
    d, m = flatdim(env.observation_space), flatdim(env.action_space)
    net = torch.nn.Sequential(torch.nn.Linear(d + m, 32), torch.nn.Tanh(), torch.nn.Linear(32, d))

    print(f"relative error before {unexplained(env, net):.4f}")
    flexplore.gym.explore(env, net, int(steps))
    print(f"relative error after {unexplained(env, net):.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
