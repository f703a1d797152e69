"""What gym.explore tells, and a policy that is a Python function."""

import logging
import re
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch

import flexplore
import flexplore.gym

SIZES = {"states": 2, "inputs": 1, "dt": 0.1, "gamma": 1}


class Lag(gymnasium.Env):
    """Its second state is constant. With noise, the first moves by chance alone."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, noisy=False):
        self.noisy, self.generator = noisy, np.random.default_rng(0)

    def reset(self, seed=None):
        self.x, self.t = np.array([0.5, 7.0]), 0
        return self.x, {}

    def step(self, action):
        change = self.generator.normal() if self.noisy else 0.2 * (action[0] - self.x[0])
        self.x, self.t = self.x + np.array([change, 0]), self.t + 1
        return self.x, 0, False, self.t == 30, {}


def network():
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 48), torch.nn.Tanh(), torch.nn.Linear(48, 48), torch.nn.Tanh()]
    return torch.nn.Sequential(*layers, torch.nn.Linear(48, 2))


def test_it_returns_the_transitions_and_a_curve_that_falls(caplog):
    lines = []
    seen = flexplore.gym.explore(Lag(), network(), 400, progress=lines.append)
    assert seen.states.shape == seen.next_states.shape == (400, 2)
    change = 0.2 * (seen.inputs[:, 0] - seen.states[:, 0])
    assert seen.next_states[:, 0] - seen.states[:, 0] == pytest.approx(change)
    counts, errors = seen.learning_curve.T
    assert counts.tolist() == list(range(20, 401, 20))
    assert errors[-1] < 0.01 < 0.1 < errors[0]
    assert lines[0] == "exploring: step 0 of 400"
    assert lines[-1].startswith("exploring: step 300 of 400, error 0.0")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_it_warns_of_a_model_that_is_no_better_than_a_constant(caplog):
    seen = flexplore.gym.explore(Lag(noisy=True), network(), 400)
    assert "no better than a constant" in caplog.text
    assert seen.learning_curve[-5:, 1].mean() > 0.8


@pytest.mark.parametrize("steps", [0, 3])
def test_a_run_that_is_too_short_has_no_curve(steps):
    seen = flexplore.gym.explore(Lag(), network(), steps)
    assert seen.inputs.shape == (steps, 1)
    assert seen.learning_curve.shape == (0, 2)


def test_a_function_chooses_the_inputs_within_the_limits():
    seen = flexplore.gym.explore(Lag(), network(), 50, policy=lambda x: [-4 * x[0]])
    assert seen.inputs[:, 0] == pytest.approx(np.clip(-4 * seen.states[:, 0], -1, 1))
    assert seen.inputs.min() == -1


def test_a_function_may_ask_the_explorer():
    def uphill(x):
        return max([-1, 1], key=lambda u: explorer.predict(x, [u]).rate[0])

    module = torch.nn.Linear(3, 2)
    torch.nn.init.constant_(module.weight, -1)
    with flexplore.Explorer(module, **SIZES, policy=uphill) as explorer:
        assert explorer.step([0, 0]).tolist() == [-1]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [([1, 2], "policy's input"), ([np.nan], "not finite"), (None, "not finite"), ("up", "numbers")],
)
def test_a_bad_answer_is_refused_and_the_run_goes_on(answer, cause):
    answers = iter([answer, [0.5]])
    with flexplore.Explorer(network(), **SIZES, policy=lambda x: next(answers)) as explorer:
        with pytest.raises(flexplore.BadInput, match=cause):
            explorer.step([0, 0])
        assert explorer.step([0, 0]).tolist() == [0.5]


def test_what_a_function_raises_comes_through_and_the_next_state_is_a_jump():
    with flexplore.Explorer(network(), **SIZES, policy=lambda x: [1 / int(x[0])]) as explorer:
        explorer.step([1, 0])
        with pytest.raises(ZeroDivisionError):
            explorer.step([0, 0])
        assert explorer.step([2, 0]).tolist() == [0.5]
        assert not explorer.status().learned


def test_the_example_swings_up_after_exploring_and_not_after_random_inputs():
    example = Path(__file__).resolve().parents[2] / "models/python/examples/gym_swing_up.py"
    printed = subprocess.check_output([sys.executable, example, "2"], text=True, timeout=300)
    assert re.findall(r"(\w+) +(\d) of 2", printed) == [("random", "0"), ("flex", "2")]
