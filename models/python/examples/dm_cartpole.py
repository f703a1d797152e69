"""Explores the cartpole of DeepMind's control suite (pip install dm_control) with each method.

MUJOCO_GL=disable python3 dm_cartpole.py
"""

import statistics
from typing import Any

import numpy as np
import torch
from dm_control import suite

import flexplore

STEPS, SEEDS = 1000, 5


class Cartpole(torch.nn.Module):
    """x = (position, angle, speed, angular speed). A network gives the two accelerations."""

    def __init__(self) -> None:
        super().__init__()
        linear, tanh = torch.nn.Linear, torch.nn.Tanh
        self.net = torch.nn.Sequential(linear(5, 16), tanh(), linear(16, 2))

    def forward(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        angle, speeds = x[:, 1:2], x[:, 2:]
        features = torch.cat([angle.sin(), angle.cos(), speeds / 5, u], 1)
        return torch.cat([speeds, 10 * self.net(features)], 1)


def explore(seed: int, **options: Any) -> Cartpole:
    torch.manual_seed(seed)
    env = suite.load("cartpole", "swingup", task_kwargs={"random": seed, "time_limit": np.inf})
    env.reset()
    net = Cartpole()
    options |= {"input_min": [-1], "input_max": [1], "seed": seed}
    # The end stops are not in the model, so keep away from them.
    options |= {"state_min": [-1.6, *[-np.inf] * 3], "state_max": [1.6, *[np.inf] * 3]}
    with flexplore.Explorer(net, states=4, inputs=1, dt=env.control_timestep(), **options) as flex:
        touched = False
        for _ in range(STEPS):
            x = env.physics.get_state()
            touching = abs(x[0]) >= 1.8
            env.step(flex.step(x, reset=touched or touching))
            touched = touching
    return net


def error(net: Cartpole) -> float:
    """The root mean square error of the accelerations, at all angles."""
    physics = suite.load("cartpole", "swingup").physics
    points = np.random.default_rng(0).uniform(-1, 1, (500, 5)) * [1, np.pi, 2, 5, 1]
    truth = []
    for point in points:
        physics.set_state(point[:4])
        physics.set_control(point[4:])
        physics.forward()
        truth.append(physics.data.qacc.copy())
    z = torch.tensor(points).float()
    predicted = net(z[:, :4], z[:, 4:])[:, 2:].detach()
    return float((predicted - torch.tensor(np.array(truth))).square().mean().sqrt())


if __name__ == "__main__":
    print(f"median error of {SEEDS} seeds after {STEPS} steps")
    for learner in "adam", "gauss-newton":
        for policy in "random", "held-random", "flex", "lookahead":
            errors = [error(explore(s, policy=policy, learner=learner)) for s in range(SEEDS)]
            print(f"{learner:13} {policy:12} {statistics.median(errors):.2f}", flush=True)
