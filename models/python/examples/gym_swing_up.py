"""Explores Gymnasium's pendulum from rest, and then swings it up by planning on the network.

The same is done with as many random samples.

python3 gym_swing_up.py [SEEDS]
"""

import sys
from typing import Any

import gymnasium
import numpy as np
import torch

import flexplore
import flexplore.gym

SAMPLES = 1000
METHODS: dict[str, dict[str, Any]] = {"random": {"policy": "random"}, "flex": {}}
UPRIGHT = np.array([1.0, 0.0, 0.0])  # the cosine and the sine of the angle, and the speed


class Hanging(gymnasium.Wrapper[Any, Any, Any, Any]):
    """As a real pendulum does, it starts at the bottom, and nothing clips its speed."""

    def __init__(self) -> None:
        super().__init__(gymnasium.make("Pendulum-v1"))
        self.env.set_wrapper_attr("max_speed", np.inf)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (3,))

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        _, info = self.env.reset(**options)
        self.env.set_wrapper_attr("state", np.array([np.pi, 0.0]))
        return -UPRIGHT.astype(np.float32), info


def explore(env: Hanging, seed: int, **options: Any) -> torch.nn.Module:
    torch.manual_seed(seed)
    net = torch.nn.Sequential(
        torch.nn.Linear(4, 64),
        torch.nn.Tanh(),
        torch.nn.Linear(64, 64),
        torch.nn.Tanh(),
        torch.nn.Linear(64, 3),
    )
    flexplore.gym.explore(env, net, SAMPLES, seed=seed, **options)
    return net


def swings_up(env: Hanging, net: torch.nn.Module) -> bool:
    """Whether the pendulum is within 0.2 rad of the top throughout the last of six seconds."""
    controller = flexplore.Controller(
        net,
        lambda x, u: [*(x - UPRIGHT) * [1, 1, 0.1], 0.05 * u[0]],
        states=3,
        inputs=1,
        dt=0.05,
        horizon=40,
        input_min=[-2],
        input_max=[2],
    )
    x, heights = env.reset()[0], []
    for _ in range(120):
        x = env.step(controller.step(x))[0]
        heights.append(x[0])
    return bool(min(heights[-20:]) > np.cos(0.2))


if __name__ == "__main__":
    pendulum = Hanging()
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 5)
    for name, options in METHODS.items():
        solved = sum(swings_up(pendulum, explore(pendulum, seed, **options)) for seed in seeds)
        print(f"{name:10} {solved} of {len(seeds)} models swing it up")
