"""Explores a Gymnasium environment."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from flexplore._arrays import Path
from flexplore._experience import Experience, Exploration
from flexplore._explorer import Explorer
from flexplore._job import Data
from flexplore._keywords import (
    Bounds,
    Delay,
    Engine,
    Indices,
    Integrator,
    Learner,
    Names,
    Numbers,
    OwnPolicy,
    Policy,
    options_among,
    refusing_unknown,
)
from flexplore._messages import BadInput, Progress, shower

__all__ = ["Exploration", "explore"]

_STEPS_IN_LINE = 100  # of progress


@contextlib.contextmanager
def _showing(progress: Progress) -> Iterator[Callable[[str], object]]:
    show = shower(progress) or (lambda _: None)
    try:
        yield show
    finally:
        show("")


@contextlib.contextmanager
def _watch_steps(env: gymnasium.Env[Any, Any]) -> Iterator[list[Any]]:
    """A list that gets the action of each step that `env` takes, whoever asks for it."""
    actions: list[Any] = []
    step, own = env.step, vars(env).get("step")

    def watched(action: Any) -> Any:
        actions.append(action)
        return step(action)

    vars(env)["step"] = watched
    try:
        yield actions
    finally:
        del vars(env)["step"]
        if own is not None:
            vars(env)["step"] = own


class _Sides:
    """The sides of an observation's Box to which the environment clips, and the user's bounds."""

    def __init__(self, space: spaces.Space[Any], low: Numbers | None, high: Numbers | None) -> None:
        self._given = low, high
        anywhere = np.full(spaces.flatdim(space), np.inf)
        is_box = isinstance(space, spaces.Box)
        self._box = spaces.flatten_space(space) if is_box else None
        self._varies = np.zeros(len(anywhere), bool)
        self.low, self.high = -anywhere, anywhere

    def _touched(self, x: Any) -> tuple[Any, Any]:
        """A value that is only ever at its bounds is a flag, not a clipped state."""
        if not isinstance(self._box, spaces.Box):
            return np.zeros_like(self._varies), np.zeros_like(self._varies)
        self._varies |= (x > self._box.low) & (x < self._box.high)
        return self._varies & (x == self._box.low), self._varies & (x == self._box.high)

    def is_clipped(self, x: Any) -> bool:
        return bool(np.any(self._touched(x)))

    def take_bounds(self, x: Any) -> bool:
        """Whether x is on a side that was no bound yet."""
        low = self.low if self._given[0] is None else np.maximum(self.low, self._given[0])
        high = self.high if self._given[1] is None else np.minimum(self.high, self._given[1])
        at_low, at_high = self._touched(x)
        at_low, at_high = at_low & (x > low), at_high & (x < high)
        self.low, self.high = np.where(at_low, x, low), np.where(at_high, x, high)
        return bool(at_low.any() or at_high.any())


@refusing_unknown
def explore(
    env: gymnasium.Env[Any, Any],
    module: torch.nn.Module,
    steps: int,
    *,
    dt: float | None = None,
    seed: int = 0,
    gamma: float | None = None,
    program: Path | None = None,
    save: Path | None = None,
    policy: Policy | OwnPolicy | None = None,
    learner: Learner | None = None,
    engine: Engine | None = None,
    physical: Names | None = None,
    weights: Names | None = None,
    integrator: Integrator | None = None,
    delay: Delay | None = None,
    angles: Indices | None = None,
    input_min: Numbers | None = None,
    input_max: Numbers | None = None,
    input_rate: Numbers | None = None,
    state_min: Numbers | None = None,
    state_max: Numbers | None = None,
    state_horizon: int | None = None,
    measured: Indices | None = None,
    noise: Numbers | None = None,
    start: Numbers | None = None,
    start_error: Numbers | None = None,
    bounds: Bounds | None = None,
    focus: Names | None = None,
    target: Data | None = None,
    until: float | None = None,
    smoothing: int | None = None,
    regularization: float | None = None,
    forgetting: float | None = None,
    exact_limit: int | None = None,
    learning_rate: float | None = None,
    lr: float | None = None,
    batch: int | None = None,
    capacity: int | None = None,
    row: int | None = None,
    random_row: bool = False,
    horizon: int | None = None,
    candidates: int | None = None,
    iterations: int | None = None,
    hold: int | None = None,
    period: float | None = None,
    shortest_period: float | None = None,
    longest_period: float | None = None,
    tones: int | None = None,
    sweep: int | None = None,
    checkpoint: Path | None = None,
    checkpoint_every: int | None = None,
    log: Path | None = None,
    warm_start: Data | None = None,
    columns: Names | None = None,
    progress: Progress = True,
) -> Exploration:
    """Takes `steps` steps in an environment with a Box action space, and trains the module.

    The state is the flattened observation, and the input is the flattened action, within the Box.
    `dt` is the environment's own if it has one, and otherwise 1. It must be given if a wrapper
    repeats each action. The environment is reset when an episode ends. Nothing is learned from that
    jump, from a repeat that it cuts short, or from a step that ends clipped at a bound of the
    observation's Box. That side of the Box is a state bound from then on, and the environment is
    reset. With `until`, it stops early once that goal is met. `progress` is as for fit,
    and the other keywords go to the Explorer.

    It returns the transitions and the learning curve, and warns if the model ends no better than a
    constant.
    """
    options = options_among(locals(), "env", "module", "steps", "dt", "progress")
    if isinstance(env, gymnasium.vector.VectorEnv):
        raise BadInput(
            f"this is a vector environment of {env.num_envs}; an explorer follows one plant, so "
            "use gymnasium.make in place of make_vec"
        )
    box = env.action_space
    if not isinstance(box, spaces.Box):
        raise BadInput(f"the action space is {box}; expected a Box")
    needs_single_steps = dt is None and hasattr(env.unwrapped, "dt")
    if dt is None:
        dt = getattr(env.unwrapped, "dt", 1.0)
    states, inputs = spaces.flatdim(env.observation_space), spaces.flatdim(box)
    options["input_min"] = box.low if input_min is None else input_min
    options["input_max"] = box.high if input_max is None else input_max

    def state(observation: Any) -> Any:
        return spaces.flatten(env.observation_space, observation)

    sides = _Sides(env.observation_space, state_min, state_max)
    experience = Experience(states, inputs, angles)
    with (
        _showing(progress) as show,
        Explorer(module, states=states, inputs=inputs, dt=dt, **options) as explorer,
        _watch_steps(env.unwrapped) as inner_steps,
    ):
        repeats = 0  # the inner steps of the last step that no episode's end cut short
        x = state(env.reset(seed=seed)[0])
        u = explorer.step(x, reset=True)
        for step in range(steps):
            if step % _STEPS_IN_LINE == 0:
                show(f"exploring: step {step} of {steps}{experience.latest()}")
            if np.issubdtype(box.dtype, np.integer):
                u = np.rint(u)
            action = u.astype(box.dtype).reshape(box.shape)
            inner_steps.clear()
            observation, _, terminated, truncated, _ = env.step(action)
            if needs_single_steps and len(inner_steps) > 1:
                raise BadInput(
                    f"a wrapper took {len(inner_steps)} steps of {dt:g} for one action; give the "
                    f"time between two observations, such as dt={len(inner_steps) * dt:g}"
                )
            ended = bool(terminated or truncated)
            repeats = repeats if ended else len(inner_steps)
            before, x, before_jump = x, state(observation), None
            spoilt = sides.is_clipped(x) or len(inner_steps) < repeats
            experience.add(explorer, before, action.ravel(), None if spoilt else x)
            if measured is None and sides.take_bounds(x):
                explorer.set_state_bounds(sides.low, sides.high)
                ended = True
            if ended:
                x, before_jump = state(env.reset()[0]), None if spoilt else x
            u = explorer.step(x, applied=action, reset=spoilt or ended, before_jump=before_jump)
            if until is not None and explorer.status().done:
                break
    return experience.conclude()
