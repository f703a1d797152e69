"""Explores a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from flexplore._explorer import Explorer
from flexplore._server import BadInput


def explore(
    env: gymnasium.Env[Any, Any],
    module: torch.nn.Module,
    steps: int,
    *,
    dt: float | None = None,
    seed: int = 0,
    **options: Any,
) -> None:
    """Takes `steps` steps in an environment with a Box action space, and trains the module.

    The state is the flattened observation, and the input is the flattened action, within the Box.
    `dt` is the environment's own if it has one, and otherwise 1. The environment is reset when an
    episode ends, and nothing is learned from that jump, nor from a step that ends clipped at a bound
    of the observation's Box. `options` go to the Explorer.
    """
    box = env.action_space
    if not isinstance(box, spaces.Box):
        raise BadInput(f"the action space is {box}; expected a Box")
    if dt is None:
        dt = getattr(env.unwrapped, "dt", 1.0)
    states, inputs = spaces.flatdim(env.observation_space), spaces.flatdim(box)
    options = {"input_min": box.low, "input_max": box.high} | options

    def state(observation: Any) -> Any:
        return spaces.flatten(env.observation_space, observation)

    bounds = env.observation_space
    varies = np.zeros(states, bool)

    def is_clipped(x: Any) -> bool:
        """A value that is only ever at its bounds is a flag, not a clipped state."""
        if not isinstance(bounds, spaces.Box):
            return False
        inside = (x > bounds.low.ravel()) & (x < bounds.high.ravel())
        varies[inside] = True
        return bool((varies & ((x == bounds.low.ravel()) | (x == bounds.high.ravel()))).any())

    with Explorer(module, states=states, inputs=inputs, dt=dt, seed=seed, **options) as explorer:
        u = explorer.step(state(env.reset(seed=seed)[0]), reset=True)
        for _ in range(steps):
            if np.issubdtype(box.dtype, np.integer):
                u = np.rint(u)
            action = u.astype(box.dtype).reshape(box.shape)
            observation, _, terminated, truncated, _ = env.step(action)
            x, before_jump = state(observation), None
            clipped = is_clipped(x)
            if terminated or truncated:
                x, before_jump = state(env.reset()[0]), None if clipped else x
            jumped = bool(clipped or terminated or truncated)
            u = explorer.step(x, applied=action, reset=jumped, before_jump=before_jump)
