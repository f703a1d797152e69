"""The yardstick of apps/speed does the real work, and the comparison runs. No time is judged."""

import subprocess
import sys
from pathlib import Path

import baseline
import baseline_systems
import numpy as np
import pytest
import torch
from rig import PROGRAM, run

COMPARE = Path(baseline.__file__).with_name("compare.py")


@pytest.fixture(autouse=True)
def in_double():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", baseline_systems.SYSTEMS)
def test_the_baseline_has_our_plants_and_models(name, tmp_path):
    assert run("run", name, "--steps", "2", "--out", tmp_path).returncode == 0
    system = baseline_systems.SYSTEMS[name]()
    z = torch.tensor(np.loadtxt(tmp_path / "trajectory.csv", delimiter=",", skiprows=1))
    states = len(system.start)
    z = z[:, -1 - states - system.inputs : -1]
    x, u = z[1, :states], z[1, states:]
    assert torch.allclose(x + system.dt * system.true_rate(x, u), z[2, :states])

    ours = torch.jit.load(str(tmp_path / "learned.pt"))
    weights = torch.nn.utils.parameters_to_vector(ours.parameters())
    torch.nn.utils.vector_to_parameters(weights, system.parameters())
    assert torch.allclose(system(z), ours(z))


def test_the_baseline_chooses_the_input_that_adds_most_information():
    system = baseline_systems.Arm()
    flex, x = baseline.Flex(system), torch.tensor([0.3, 1.0, -0.2, 0.5])
    for _ in range(5):
        flex.learn(torch.randn(4), torch.randn(2), torch.randn(4))
    system.gamma = 0.01  # where the features are linear in the input

    def information(u):
        drifted = (x + system.dt * system(torch.cat([x, 0 * u]))).detach()
        push = system(torch.cat([drifted, u])) - system(torch.cat([drifted, 0 * u]))
        rate = system(torch.cat([drifted + system.dt * push.detach(), 0 * u]))
        features = [baseline.gradient(rate[output], flex.theta) for output in (1, 3)]
        return sum(v @ flex.inverse @ v for v in features)

    circle = [0.01 * torch.stack([a.cos(), a.sin()]) for a in torch.linspace(0, 2 * np.pi, 100)]
    assert (flex.choose(x) - max(circle, key=information)).norm() < 0.0005


@pytest.mark.parametrize(
    ("flags", "figure"),
    [([], "baseline / step"), (["--against", PROGRAM], "step / the other build's")],
)
def test_the_comparison_prints_its_ratios(flags, figure):
    command = [sys.executable, COMPARE, "--program", PROGRAM, "--rounds", "1", *flags]
    printed = subprocess.check_output([*command, "--systems", "quadrotor"], text=True)
    figures = dict(line.rsplit(": ", 1) for line in printed.splitlines())
    assert float(figures[f"quadrotor: {figure}"]) > 0
    assert float(figures["quadrotor: rk4 step / step"]) > 0
