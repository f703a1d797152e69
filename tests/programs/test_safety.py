"""State bounds and rest, through serve, Python, Gymnasium and the demo."""

import json
import os
import re
import subprocess
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import rig
import torch

import flexplore
import flexplore.gym
from proving import bounds

PROGRAMS = Path(os.environ["FLEXPLORE_BIN"])


def test_serve_brings_the_rig_to_rest_and_gives_its_margin():
    flags = "--model network --states 2 --inputs 1 --dt 0.05 --gamma 3 --measured 0"
    flags += " --state-min -0.4,-inf --state-max 0.4,inf"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [PROGRAMS / "flexplore", "serve", *flags.split()], text=True, **pipes
    ) as server:

        def ask(request):
            print(json.dumps(request), file=server.stdin, flush=True)
            return json.loads(server.stdout.readline())

        x, angles, reply = [0, 0], [], {}
        while not reply.get("at_rest") and len(angles) < 900:
            reply = ask({"x": x[:1]} | ({"rest": True} if len(angles) >= 500 else {}))
            assert ("at_rest" in reply) == (len(angles) >= 500)
            x = list(rig.advance(x, reply["u"][0]))
            angles.append(abs(x[0]))
        assert reply == {"u": [0], "at_rest": True}
        assert 0.3 < max(angles) < 0.4 and angles[-1] < 0.02
        status = ask({"status": True})
        assert 0.5 < status["margin"] <= 1 and status["backup_steps"] > 0 and status["at_rest"]
        assert "rest must be true or false" in ask({"x": [0], "rest": 1})["error"]
        ask({"x": [0.5]})
        assert "has passed its bound" in server.communicate()[1]


def test_python_refuses_bad_bounds_and_takes_good_ones():
    with flexplore.Explorer(rig.Pendulum(), states=2, inputs=1, dt=0.05, gamma=1) as explorer:
        assert explorer.status().margin == np.inf
        with pytest.raises(flexplore.BadInput, match="state_max"):
            explorer.set_state_bounds(None, [1])
        explorer.set_state_bounds([-1, -np.inf], [1, np.inf])
        assert abs(explorer.step([0.5, 0])[0]) < 0.01
        assert explorer.status().margin == pytest.approx(0.5)


def test_a_side_to_which_an_environment_clips_becomes_a_bound():
    class Rail(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(np.r_[-1.0, -99], np.r_[1.0, 99], dtype=float)
        action_space = gymnasium.spaces.Box(-1, 1, (1,), float)
        dt = 0.05

        def __init__(self):
            self.places = []

        def reset(self, *, seed=None, options=None):
            self.x = np.zeros(2)
            return self.x, {}

        def step(self, action):
            speed = self.x[1] + self.dt * (3 * action[0] - 0.5 * self.x[1])
            place = np.clip(self.x[0] + self.dt * speed, -1, 1)
            self.x = np.array([place, speed * (abs(place) < 1)])
            self.places.append(abs(place))
            return self.x, 0, False, False, {}

    env = Rail()
    module = torch.nn.Linear(3, 2, dtype=torch.float64)
    flexplore.gym.explore(env, module, 1500, policy="held-random", hold=30)
    assert 1 <= env.places.count(1) <= 2
    assert max(env.places[-500:]) > 0.7


def test_the_demo_keeps_its_cart_on_the_rail():
    done = subprocess.run([PROGRAMS / "flexplore-rail"], capture_output=True, text=True, check=True)
    used = re.search(r"used (\d+)% of the rail, and was at rest", done.stdout)
    assert used and 70 < int(used[1]) < 100


def test_the_first_cases_of_the_proving_ground_use_their_room_and_seldom_leave_it():
    verdicts = [verdict for verdict in map(bounds.run, range(30)) if verdict]
    assert len(verdicts) >= 15
    assert [verdict.warned for verdict in verdicts if verdict.reach > 1] in ([], [True])
    assert np.median([verdict.reach for verdict in verdicts]) > 0.75
    assert f"of {len(verdicts)})" in bounds.table_of(verdicts)
