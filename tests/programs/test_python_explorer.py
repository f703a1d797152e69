"""The Python package's explorer, its Gymnasium adapter, and the examples."""

import copy
import json
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import model_zoo as zoo
import numpy as np
import pytest
import torch

import flexplore
import flexplore.gym

EXAMPLES = Path(__file__).resolve().parents[2] / "models/python/examples"
PROGRAM = Path(os.environ["FLEXPLORE_BIN"]).resolve() / "flexplore"

DT = 0.1
TRUTH = np.array([[-0.5, 1.0, 1.0, 0.0], [-2.0, -0.5, 0.5, -1.5]])


def start(module, **options):
    return flexplore.Explorer(module, **{"states": 2, "inputs": 2, "dt": DT, "gamma": 1} | options)


def drive(explorer, steps, saturation=np.inf):
    x, applied, asked = np.zeros(2), None, []
    for _ in range(steps):
        asked.append(explorer.step(x, applied=applied))
        applied = asked[-1].clip(-saturation, saturation)
        x = x + DT * TRUTH @ np.concatenate([x, applied])
    return np.array(asked)


def linear():
    torch.manual_seed(0)
    return torch.nn.Linear(4, 2, bias=False)


def is_learned(module):
    return np.allclose(module.weight.detach(), TRUTH, atol=0.02)


def test_the_learned_weights_go_back_into_the_module():
    module = linear()
    weight = module.weight
    with start(module, learner="least-squares") as explorer:
        drive(explorer, 60, saturation=0.5)
        assert not is_learned(module)
    assert is_learned(module)
    assert module.weight is weight and weight.dtype == torch.float32 and module.training
    with pytest.raises(flexplore.ServerError, match="closed"):
        explorer.step([0, 0])


def test_sync_and_questions_in_the_middle_of_a_run():
    module = linear()
    with start(module, learner="least-squares") as explorer:
        assert np.isinf(explorer.predict([1, 0], [0, 0]).std).all()
        drive(explorer, 60)
        explorer.sync()
        assert is_learned(module)
        assert explorer.predict(torch.tensor([1, 0]), [0, 0]).rate == pytest.approx(
            TRUTH[:, 0], 0.02
        )
        assert [e.value for e in explorer.estimates()] == pytest.approx(TRUTH.ravel(), abs=0.02)
        status = explorer.status()
        assert (status.steps, status.engine, status.learned) == (60, "compiled", True)


def test_options_become_flags(tmp_path):
    limits = {"input_min": np.array([-0.25, 0]), "input_max": (0.5, np.inf), "angles": []}
    with start(linear(), **limits, save=tmp_path / "a, b.pt", lr=None) as explorer:
        inputs = drive(explorer, 50)
    assert (inputs >= [-0.25, 0]).all() and inputs[:, 0].max() == pytest.approx(0.5)
    assert torch.jit.load(str(tmp_path / "a, b.pt")).weight.shape == (2, 4)


def test_the_settings_of_policies_are_keywords():
    def inputs(steps=40, **options):  # A plan's first round does not depend on the learner.
        with start(linear(), **options) as explorer:
            return drive(explorer, steps)

    assert len(np.unique(inputs(9, policy="held-random", hold=3), axis=0)) == 3
    assert (
        inputs(random_row=False).tolist() == inputs().tolist() != inputs(random_row=True).tolist()
    )
    assert inputs(learning_rate=1e-4).tolist() == inputs(lr=1e-4).tolist() != inputs().tolist()


def test_a_checkpoint_resumes(tmp_path):
    options = {"learner": "least-squares", "checkpoint": tmp_path / "run.checkpoint"}
    with start(linear(), **options) as explorer:
        drive(explorer, 60)
    module = linear()
    start(module, **options).close()
    assert is_learned(module)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dt": -1}, "dt"),
        ({"policy": "best"}, "best"),
        ({"colour": 1}, "colour"),
        ({"states": 10**9}, "states"),
        ({"states": 3, "inputs": 1}, "shape"),
    ],
)
def test_a_bad_option_is_raised_at_once(options, cause):
    with pytest.raises(flexplore.BadInput, match=cause):
        start(linear(), **options)


def test_the_program_is_no_longer_needed(tmp_path):
    with start(linear(), program=tmp_path / "flexplore") as explorer:
        assert explorer.step([0, 0]).shape == (2,)


@pytest.mark.parametrize(
    "options",
    [{}, {"policy": "lookahead", "learner": "gauss-newton", "integrator": "rk4", "delay": 1.5}],
)
def test_a_seed_gives_the_inputs_and_the_files_of_the_command(tmp_path, options):
    options = {"states": 2, "inputs": 2, "dt": DT, "gamma": 1, "seed": 3, **options}
    files = {name: tmp_path / name for name in ("log", "checkpoint", "save")}
    module, states, inputs = zoo.make(zoo.Plain), [np.zeros(2)], []
    flexplore.export(module, tmp_path / "model.pt", states=2, inputs=2)
    with flexplore.Explorer(module, **options, **files) as explorer:
        for _ in range(150):
            inputs.append(explorer.step(states[-1]))
            states.append(states[-1] + DT * TRUTH @ [*np.sin(states[-1]), *inputs[-1]])
    options |= {name: f"{file}.served" for name, file in files.items()}
    command = [PROGRAM, "serve", f"--model={tmp_path}/model.pt"]
    command += [f"--{name}={value}" for name, value in options.items()]
    lines = "".join(json.dumps({"x": x.tolist()}) + "\n" for x in states[:-1])
    replies = subprocess.check_output(command, input=lines, text=True).splitlines()
    assert [json.loads(reply)["u"] for reply in replies] == np.array(inputs).tolist()
    for name in "log", "checkpoint":
        assert files[name].read_bytes() == Path(options[name]).read_bytes()
    ours, theirs = flexplore.load(files["save"]), flexplore.load(options["save"])
    assert torch.equal(ours.last.weight, theirs.last.weight)
    assert ours.flexplore_timing == theirs.flexplore_timing == module.flexplore_timing


def test_a_lost_sample_is_a_jump_and_a_wrong_size_is_not():
    with start(linear()) as explorer:
        for bad, learned in ([0], True), ([None, 0], False):
            drive(explorer, 3)
            with pytest.raises(flexplore.BadInput):
                explorer.step(bad)
            explorer.step(np.float32([[0.1], [0.1]]))
            assert explorer.status().learned == learned


def test_a_bad_state_is_raised_and_the_run_goes_on():
    with start(linear()) as explorer:
        with pytest.raises(flexplore.BadInput, match="expected 2"):
            explorer.step([0])
        with pytest.raises(flexplore.BadInput, match="finite"):
            explorer.step([0, np.nan])
        assert explorer.step([0, 0]).shape == (2,)


def test_an_exception_in_the_loop_loses_nothing():
    module = linear()
    with pytest.raises(KeyboardInterrupt), start(module, learner="least-squares") as explorer:
        drive(explorer, 60)
        raise KeyboardInterrupt
    assert is_learned(module)


ENDINGS = {
    "exit": ("sys.exit(3)", 3),
    "drop": ("del explorer; os._exit(3)", 3),
    "term": ("os.kill(os.getpid(), signal.SIGTERM); time.sleep(60)", -signal.SIGTERM),
    "kill": ("explorer.status(); os.kill(os.getpid(), signal.SIGKILL)", -signal.SIGKILL),
}


@pytest.mark.parametrize("how", ENDINGS)
def test_a_program_that_ends_without_closing_keeps_its_files(tmp_path, how):
    ending, status = ENDINGS[how]
    script = f"""
import os, signal, sys, time, torch, flexplore
explorer = flexplore.Explorer(torch.nn.Linear(4, 2, bias=False), states=2, inputs=2, dt={DT},
    gamma=1, learner="least-squares", save="m.pt", checkpoint="c", checkpoint_every=50, log="l")
x, truth = torch.zeros(2), torch.tensor({TRUTH.tolist()})
for _ in range(60):
    x = x + {DT} * truth @ torch.tensor([*x, *explorer.step(x)]).float()
{ending}"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == status
    assert len((tmp_path / "l").read_text().splitlines()) == 61
    with start(linear(), learner="least-squares", checkpoint=tmp_path / "c") as explorer:
        assert explorer.status().steps == (50 if how == "kill" else 60)
    saved = tmp_path / "m.pt"
    assert saved.exists() == (how != "kill")
    assert not saved.exists() or is_learned(flexplore.load(saved))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_within_a_step_comes_after_the_whole_step():
    pressed = []

    class Interrupted(zoo.Plain):
        def forward(self, z):
            if pressed:
                raise pressed.pop()
            return super().forward(z)

    def last_inputs(press):
        with start(zoo.make(Interrupted), engine="autograd") as explorer:
            sent = drive(explorer, 5)
            if press:
                pressed.append(KeyboardInterrupt)
                with pytest.raises(KeyboardInterrupt):
                    explorer.step([0.1, 0.1])
            else:
                explorer.step([0.1, 0.1])
            assert explorer.status().steps == 6
            # The interrupted step's input was never sent, which the other run is told.
            if not press:
                explorer.step([0.1, 0.1], reset=True, applied=sent[-1])
            else:
                explorer.step([0.1, 0.1])
            return drive(explorer, 3).tolist()

    assert last_inputs(True) == last_inputs(False)


def test_another_thread_may_ask_while_the_loop_runs():
    with start(zoo.make(zoo.Plain), engine="autograd") as explorer:
        alone = drive(explorer, 40)
    with start(zoo.make(zoo.Plain), engine="autograd") as explorer:
        asking = threading.Thread(
            target=lambda: [explorer.predict([1, 1], [0, 0]) for _ in range(40)]
        )
        asking.start()
        assert drive(explorer, 40).tolist() == alone.tolist()
        asking.join()


def test_the_weights_survive_a_file_that_cannot_be_written(tmp_path):
    module = linear()
    (tmp_path / "gone").mkdir()
    explorer = start(module, learner="least-squares", save=tmp_path / "gone/m.pt")
    drive(explorer, 60)
    (tmp_path / "gone").rmdir()
    with pytest.raises(flexplore.BadInput, match=r"m\.pt"):
        explorer.sync()
    with pytest.raises(flexplore.ServerError, match=r"m\.pt"):
        explorer.close()
    assert is_learned(module)


class NotScriptable(zoo.TwoArguments):
    def forward(self, x, u):
        return (lambda z: self.last(self.first(z).tanh()))(torch.cat([x, u], 1))


class NotScriptableBranch(zoo.Plain):
    def forward(self, z):
        return (lambda y: self.last(y if y.sum() > 0 else -y))(self.first(z))


@pytest.mark.parametrize("kind", [NotScriptable, zoo.Tied, zoo.DropoutAndBatchNorm, zoo.Branch])
def test_the_module_predicts_what_the_server_did(kind):
    module = zoo.make(kind)
    before = copy.deepcopy(module)
    with start(module) as explorer:
        drive(explorer, 20)
        rate = explorer.predict([1, 1], [1, 1]).rate
    z = torch.ones(1, 4).double()
    assert zoo.rates(module.eval(), z)[0].tolist() == pytest.approx(rate)
    assert zoo.rates(before.eval(), z)[0].tolist() != pytest.approx(rate)


def test_a_branch_is_never_lost_to_a_trace(tmp_path):
    module = zoo.make(NotScriptableBranch)
    with pytest.raises(flexplore.BadInput, match="one side of that branch"):
        start(module, save=tmp_path / "m.pt")
    with start(module) as explorer:
        assert explorer.status().engine == "autograd"
        for z in torch.tensor([[9.0] * 4, [-9.0] * 4]).double():
            assert explorer.predict(z[:2], z[2:]).rate == pytest.approx(module(z[None])[0].tolist())


def test_weights_of_another_model_change_nothing(tmp_path):
    other = zoo.Plain()
    other.last = torch.nn.Linear(6, 3)
    flexplore.export(other, tmp_path / "other.pt", states=2, inputs=2)
    module = zoo.make(zoo.Plain)
    with pytest.raises(flexplore.BadInput, match=r"last\.weight"):
        flexplore.load_weights(module, tmp_path / "other.pt")
    assert torch.equal(module.first.weight, zoo.make(zoo.Plain).first.weight)


class GymPendulum(torch.nn.Module):
    """The observation is (cos, sin, speed). Only the acceleration has parameters."""

    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.zeros(2))

    def forward(self, z):
        cos, sin, speed, torque = z.unbind(1)
        return torch.stack(
            [-sin * speed, cos * speed, self.theta[0] * sin + self.theta[1] * torque], 1
        )


def test_the_constants_of_gymnasiums_pendulum_are_found_across_episodes():
    env = gymnasium.make("Pendulum-v1", max_episode_steps=10)
    module = GymPendulum()
    flexplore.gym.explore(env, module, 100, learner="least-squares")
    # Its source has 3 g / 2 l = 15 and 3 / m l^2 = 3.
    assert module.theta.tolist() == pytest.approx([15, 3], rel=0.02)


def test_actions_have_the_shape_the_type_and_the_bounds_of_the_box():
    class Linear(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2, 1), np.float64)
        action_space = gymnasium.spaces.Box(np.float32([[-0.1, 0]]), np.float32([[0.3, 2]]))
        dt = DT

        def reset(self, seed=None):
            self.x = np.ones(2)
            return self.x[:, None], {}

        def step(self, action):
            assert action in self.action_space
            self.x = self.x + DT * TRUTH @ np.concatenate([self.x, action[0]])
            return self.x[:, None], 0, self.x[1] < -1.5, False, {}

    module = linear()
    flexplore.gym.explore(Linear(), module, 300, learner="least-squares")
    assert is_learned(module)


def test_the_input_rate_holds_across_episodes_and_their_last_steps_are_learned():
    actions = []

    class Watched(gymnasium.Wrapper):
        def step(self, action):
            actions.append(action[0])
            return super().step(action)

    module = GymPendulum()
    env = Watched(gymnasium.make("Pendulum-v1", max_episode_steps=1))
    flexplore.gym.explore(env, module, 60, learner="least-squares", input_rate=[0.2])
    assert np.abs(np.diff(actions)).max() == pytest.approx(0.2, abs=1e-6)
    assert module.theta.tolist() == pytest.approx([15, 3], rel=0.02)


class Gain(gymnasium.Env):
    """dx/dt = 2 u, with x clipped to the Box, and a flag that is always at a bound."""

    action_space = gymnasium.spaces.Box(-1, 1, (1,), np.float64)
    dt = DT

    def __init__(self, bound=np.inf):
        self.observation_space = gymnasium.spaces.Box(-bound, bound, (2,), np.float64)
        self.bound, self.clipped = bound, 0

    def observation(self):
        return np.array([self.x, min(self.bound, 1)])

    def reset(self, seed=None, options=None):
        self.x = 0.0
        return self.observation(), {}

    def step(self, action):
        self.x = np.clip(self.x + DT * 2 * action[0], -self.bound, self.bound)
        self.clipped += abs(self.x) == self.bound
        return self.observation(), 0, False, False, {}


class FourTimes(gymnasium.Wrapper):
    def step(self, action):
        for _ in range(4):
            result = self.env.step(action)
            if result[3]:
                break
        return result


def learned_gain(env, **options):
    module = torch.nn.Linear(3, 2, bias=False)
    flexplore.gym.explore(env, module, 100, learner="least-squares", policy="random", **options)
    return module.weight[0, 2].item()


def test_steps_that_are_clipped_at_the_box_are_not_learned():
    env = Gain(bound=0.15)
    assert learned_gain(env) == pytest.approx(2, rel=0.005)
    assert 1 <= env.clipped <= 2  # A side that has clipped is a bound from then on.


class Walled(Gain):
    """dx/dt = 3 u - 2 x."""

    def step(self, action):
        return super().step(1.5 * action - self.x)


@pytest.mark.parametrize("hidden", [False, True])
def test_the_default_does_not_stay_at_the_wall(hidden):
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2)
    module = torch.nn.Sequential(*layers) if hidden else torch.nn.Linear(3, 2, bias=False)
    env = Walled(bound=0.7)
    flexplore.gym.explore(env, module, 1000)
    assert env.clipped < 250
    assert module(torch.tensor([[0.3, 0.7, -1]]))[0, 0].item() == pytest.approx(-3.6, rel=0.05)


def test_a_rig_that_does_not_respond_is_logged_once_and_stays_in_the_status(caplog):
    with start(linear()) as explorer:
        for x in np.random.default_rng(0).normal(0, 0.01, (400, 2)):
            explorer.step(x)
        assert "does not respond" in explorer.status().warning
        assert "does not respond" in explorer.assess().warnings[0]
    assert caplog.text.count("does not respond") == 1


def test_a_wrapper_that_repeats_actions_needs_dt():
    # Every third action is cut short by the end of the episode.
    env = FourTimes(gymnasium.wrappers.TimeLimit(Gain(), 10))
    with pytest.raises(flexplore.BadInput, match=r"4 steps of 0\.1 .* dt=0\.4"):
        learned_gain(env)
    assert "step" not in vars(env.unwrapped)
    assert learned_gain(env, dt=0.4) == pytest.approx(2, rel=0.005)


def test_a_vector_environment_is_refused():
    with pytest.raises(flexplore.BadInput, match="vector environment of 2"):
        flexplore.gym.explore(gymnasium.make_vec("Pendulum-v1", 2), linear(), 1)


def test_a_discrete_action_space_is_refused():
    with pytest.raises(flexplore.BadInput, match="Box"):
        flexplore.gym.explore(gymnasium.make("CartPole-v1"), linear(), 1)


def run_example(name, *arguments, **options):
    command = [sys.executable, EXAMPLES / name, *arguments]
    printed = subprocess.check_output(command, text=True, timeout=300, **options)
    return [float(number) for number in re.findall(r"-?\d+\.\d+", printed)]


def test_the_plain_example_finds_the_constants():
    learned = run_example("plain_serve.py", PROGRAM)[::2]
    assert learned == pytest.approx([9.81, 0.5, 2.0], rel=0.02)


def test_the_gymnasium_example_learns_the_pendulum():
    *_, error_below_the_clip = run_example("gym_pendulum.py", "3")
    assert error_below_the_clip < 0.01  # Predicting no motion scores 1.


def test_a_dither_for_a_target_is_added_to_the_nominal_input():
    options = {"input_min": [2, 2], "input_max": [9, 9], "target": np.ones((3, 4))}
    with start(linear(), **options) as explorer:
        with pytest.raises(flexplore.BadInput, match="need a nominal input"):
            explorer.step([0, 0])
        assert 0.1 < np.linalg.norm(explorer.step([0, 0], nominal=[5, 6]) - [5, 6]) <= 1
        assert explorer.step([0.1, 0], nominal=[20, 6]).tolist() == [9, 6]
    with pytest.raises(flexplore.BadInput, match="target has the shape"):
        start(linear(), target=np.ones((3, 5)))
