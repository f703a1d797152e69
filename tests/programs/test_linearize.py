"""Linear views against closed forms, SciPy and python-control."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
import torch
from rig import assert_refused, run
from scipy import io, linalg

import flexplore

W = np.array([0.3, 2, 3.8, 9])
TIMING = "version 1 integrator {} delay {} dt {}"


class Swing(torch.nn.Module):
    def __init__(self, p=(15.0, 1, 3)):
        super().__init__()
        self.p = torch.nn.Parameter(torch.tensor(p, dtype=torch.float64))

    def forward(self, x, u):
        return torch.cat(
            [x[:, 1:], self.p[2] * u - self.p[0] * x[:, :1].sin() - self.p[1] * x[:, 1:]], 1
        )


class Matrices(torch.nn.Module):
    def __init__(self, a, b, c, d):
        super().__init__()
        self.rates = torch.nn.Parameter(torch.tensor(np.hstack([a, b])))
        self.outputs = torch.nn.Parameter(torch.tensor(np.hstack([c, d])))

    def forward(self, z):
        return z @ self.rates.T

    def observe(self, z):
        return z @ self.outputs.T


def swing_log(seed, rows=400, size=0.3):
    """The readings of the angle, and the inputs."""
    random, x, angles = np.random.default_rng(seed), np.zeros(2), []
    inputs = size * np.repeat(random.choice([-1.0, 1], rows // 4), 4)
    for u in inputs:
        angles.append(x[0] + 0.003 * random.normal())
        for _ in range(25):
            middle = x + 1e-3 * np.array([x[1], 3 * u - 15 * np.sin(x[0]) - x[1]])
            x = x + 2e-3 * np.array([middle[1], 3 * u - 15 * np.sin(middle[0]) - middle[1]])
    return {"dt": 0.05, "output": np.array(angles), "input": inputs}


def swing_response(angle=0):
    return 3 / (15 * np.cos(angle) - W**2 + 1j * W)


def assert_same_roots(ours, theirs, tolerance=1e-6):
    assert len(ours) == len(theirs)
    for root in theirs:
        assert np.abs(ours - root).min() < tolerance * (1 + abs(root))


def test_a_module_gives_its_slopes_at_rest_and_at_any_point():
    sizes = {"states": 2, "inputs": 1}
    view = flexplore.linearize(Swing(), measured=[0], **sizes)
    np.testing.assert_allclose(
        np.block([[view.A, view.B], [view.C, view.D]]), [[0, 1, 0], [-15, -1, 3], [1, 0, 0]]
    )
    assert_same_roots(view.poles, np.roots([1, 1, 15]))
    assert (len(view.zeros), view.delay, view.warnings) == (0, 0, [])
    response = view.frequency_response(W)
    np.testing.assert_allclose(response.values[:, 0, 0], swing_response())
    assert (response.magnitude_error, response.phase_error) == (None, None)
    assert view.step_response([0, 60])[:, 0, 0] == pytest.approx([0, 0.2])

    assert flexplore.linearize(Swing(), u=[2.5], **sizes).x == pytest.approx([np.pi / 6, 0])
    held = flexplore.linearize(Swing(), x=[np.pi / 6, 0], **sizes)
    assert (held.u, held.warnings) == (pytest.approx([2.5]), [])
    assert flexplore.linearize(Swing(), [np.pi, 0], [0], **sizes).poles.real.max() > 3
    for point in {"x": [0, 1]}, {"u": [6]}, {"x": [1, 0], "u": [0]}:
        assert "not at rest" in flexplore.linearize(Swing(), **point, **sizes).warnings[0]
    with pytest.raises(flexplore.BadInput, match="x has 1"):
        flexplore.linearize(Swing(), [0], **sizes)
    with pytest.raises(flexplore.BadInput, match="learned nothing"):
        flexplore.linearize(flexplore.Network(2, 1))


@pytest.mark.parametrize("seed", range(6))
def test_zeros_are_those_of_the_pencil_in_any_units(seed):
    random = np.random.default_rng(seed)
    size = 1 + seed % 2
    a, b, c, d = (
        random.normal(size=shape) for shape in [(5, 5), (5, size), (size, 5), (size, size)]
    )
    d *= seed < 2
    b[:3] *= seed < 4
    c[:, 3:] *= seed < 4
    zeros = linalg.eigvals(np.block([[a, b], [c, d]]), np.diag([1.0] * 5 + [0] * size))
    units = np.diag(10.0 ** random.integers(-3, 4, 5))
    scaled = units @ a @ linalg.inv(units), units @ b * 1e-4, 1e3 * c @ linalg.inv(units), d / 10
    view = flexplore.linearize(Matrices(*scaled), states=5, inputs=size)
    assert_same_roots(view.zeros, zeros[np.abs(zeros) < 1e4])
    assert_same_roots(view.poles, linalg.eigvals(a))


def test_two_outputs_have_only_the_zero_that_they_share():
    a = np.array([[0, 1, 0], [0, 0, 1], [-6, -11, -6.0]])
    c = np.array([np.poly([-4, -5])[::-1], np.poly([-4, 7])[::-1]])
    view = flexplore.linearize(
        Matrices(a, np.eye(3)[:, 2:], c, np.zeros((2, 1))), states=3, inputs=1
    )
    assert_same_roots(view.zeros, [-4])


def network_with_steps(step, gain, dt, delay=0):
    network = flexplore.Network(len(step), 1, linear=True)
    with torch.no_grad():
        network.linear_weight[:] = torch.tensor(np.c_[step - np.eye(len(step)), gain])
        network.scale_rate[:] = 1 / dt
    network.flexplore_timing = TIMING.format("euler", delay, dt)
    return network


def test_a_networks_euler_steps_give_the_plant_that_was_sampled(tmp_path):
    rates = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, -30, -2, 5], [0, 0, 0, 0.0]])
    step = linalg.expm(0.2 * rates)
    view = flexplore.linearize(
        network_with_steps(step[:3, :3], step[:3, 3], 0.2, 1.5), measured=[0]
    )
    np.testing.assert_allclose(np.c_[view.A, view.B], rates[:3], atol=1e-6)
    assert (view.delay, view.warnings) == (pytest.approx(0.3), [])
    values = view.frequency_response(W[:2]).values[:, 0, 0]
    np.testing.assert_allclose(values, view.to_control(0)(1j * W[:2]) * np.exp(-0.3j * W[:2]))
    np.testing.assert_allclose(values, view.to_control()(1j * W[:2]), 1e-5)
    times = np.linspace(0, 2, 11)
    late = view.step_response(times + 0.3)[:, 0, 0]
    np.testing.assert_allclose(
        late, control.step_response(view.to_control(0), times).outputs, atol=1e-9
    )

    view.save(tmp_path / "plant.mat")
    saved = io.loadmat(tmp_path / "plant.mat")
    for name in "ABCD":
        np.testing.assert_array_equal(saved[name], getattr(view, name))
    np.testing.assert_array_equal(saved["poles"].ravel(), view.poles)
    assert (saved["delay"].item(), saved["format_version"].item(), saved["zeros"].size) == (
        view.delay,
        1,
        0,
    )


@pytest.mark.parametrize("pole", [-0.5, 0.0])
def test_a_mode_without_a_continuous_twin_keeps_its_steady_gain(pole):
    view = flexplore.linearize(network_with_steps(np.array([[pole]]), [3], 1))
    assert view.frequency_response([0]).values.item() == pytest.approx(3 / (1 - pole))
    assert view.poles.item().real < 0
    assert ["changes its sign" in warning for warning in view.warnings] == [True] * (pole < 0)


@pytest.mark.parametrize("make", [lambda: Swing((12.0, 0.7, 2.5)), lambda: flexplore.Network(2, 1)])
def test_a_fits_errors_are_its_scatter_over_logs(make):
    ratios = []
    for seed in range(12):
        view = flexplore.linearize(
            flexplore.fit(make(), **swing_log(seed), states=2, progress=False)
        )
        found, truth = view.frequency_response(W), swing_response(view.x[0])
        values = found.values[:, 0, 0]
        ratios.append((abs(values) - abs(truth)) / found.magnitude_error[:, 0, 0])
        ratios.append(np.angle(values / truth) / found.phase_error[:, 0, 0])
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 1.5


def test_a_result_keeps_its_own_weights_and_its_report_draws_them():
    module = Swing((12.0, 0.7, 2.5))
    result = flexplore.fit(module, **swing_log(0), states=2, progress=False)
    module.p.data.zero_()
    view = flexplore.linearize(result)
    assert (view.A[1, 0], view.C.shape, view.warnings) == (pytest.approx(-15, rel=0.01), (1, 2), [])
    assert not module.p.any()
    assert "far from the data: state 0" in flexplore.linearize(result, [1, 0]).warnings[0]
    for title in (
        "Gain: input to output",
        "Phase: input to output",
        "Step: input to output",
        "95% intervals",
    ):
        assert title in result.html
    with pytest.raises(flexplore.BadInput, match="pickled"):
        flexplore.linearize(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("make", [lambda: Swing((12.0, 0.7, 2.5)), lambda: flexplore.Network(2, 1)])
def test_an_explorer_gives_bands_and_goes_on_as_it_would_have(make):
    def explore(looks):
        random, x, inputs, view = np.random.default_rng(0), np.zeros(2), [], None
        step = linalg.expm(0.05 * np.array([[0, 1, 0], [-15, -1, 3], [0, 0, 0]]))[:2]
        options = {"dt": 0.05, "gamma": 0.1, "measured": [0], "integrator": "rk4"}
        with flexplore.Explorer(make(), states=2, inputs=1, **options) as explorer:
            for t in range(520):
                inputs.append(explorer.step([x[0] + 0.001 * random.normal()])[0])
                x = step @ [*x, inputs[-1]]
                view = flexplore.linearize(explorer) if looks and t == 500 else view
        return inputs, view

    inputs, view = explore(True)
    assert inputs == explore(False)[0]
    found, truth = view.frequency_response(W), swing_response()
    errors = found.magnitude_error[:, 0, 0]
    assert (abs(abs(found.values[:, 0, 0]) - abs(truth)) < 4 * errors).all()
    assert (errors < 0.1 * abs(truth)).all()


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flexplore.export(Swing(), "model.pt", states=2, inputs=1)
    words = ["linearize", "model.pt", "--states=2", "--inputs=1"]
    done = run(*words, "--measured=1", "--u=2.5", "--json", "--save=plant.mat", "--out=report")
    found = json.loads(done.stdout)
    np.testing.assert_allclose(found["A"], [[0, 1], [-15 * np.cos(np.pi / 6), -1]])
    np.testing.assert_allclose(found["zeros"], [[0, 0]], atol=1e-12)
    assert io.loadmat("plant.mat")["C"].tolist() == found["C"] == [[0, 1]]
    assert "Gain: input 0 to output 0" in Path("report/report.html").read_text()
    done = run(*words, "--x=0,1")
    assert "not at rest" in done.stderr and "-0.5 +/- 3.841j" in done.stdout
    assert_refused(run(*words, "--x=0"), "x has 1")
    assert_refused(run(*words, "--save=model.pt"), "would overwrite")


def test_mpc_with_an_explorers_parameters_recovers_from_a_change_of_mass():
    example = Path(__file__).resolve().parents[2] / "models/python/examples/adaptive_mpc.py"
    printed = subprocess.check_output([sys.executable, example], text=True, timeout=900)
    assert float(re.search(r"costs (\d+)%", printed)[1]) > 10
    assert 0 < float(re.search(r"with exploring: (\w+)", printed)[1]) < 100
