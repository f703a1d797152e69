"""The estimator on plants that share no code with it: one seed of each study, and a few more."""

import numpy as np
import pytest
import scipy.signal
import torch

import flexplore
from proving import studies
from proving.specimens import PENDULUM, Equations, random_steps, run


def test_a_run_and_the_fit_of_its_log_agree():
    figures = studies.agreement(0)
    for sensors in "whole state", "one sensor":
        assert figures[f"{sensors}: errors apart"] < 1
        assert figures[f"{sensors}: ratio of errors"] < 1.3


def test_errors_keep_falling_long_after_the_record_is_full():
    figures = studies.long_run(0, (2000, 20_000))
    assert figures["percent at 20000"] < 0.2
    assert figures["errors at 20000"] < 4


def test_a_regression_keeps_its_samples_whatever_their_noise():
    figures = studies.long_run(0, (15_000,), regularization=1e-6, capacity=500)
    assert figures["percent at 15000"] < 3


@pytest.mark.parametrize("seed", range(8))
def test_constants_that_only_rescale_a_hidden_state_are_not_identified(seed):
    class Circuit(torch.nn.Module):
        def forward(self, x, u):
            current, voltage = x[:, :1], x[:, 1:]
            r, coil, c = self.p
            return torch.cat([(u - r * current - voltage) / coil, current / c], 1)

    generator, dt, rows = np.random.default_rng(seed), 6e-5, 1000
    inputs = random_steps(generator, rows, 12, 5)
    _, voltage, _ = scipy.signal.lsim(
        ([1], [1e-8, 12e-6, 1]), inputs, dt * np.arange(rows), None, 0
    )
    module = Circuit()
    module.p = torch.nn.Parameter(torch.tensor(generator.uniform(0.6, 1.4, 3) * [12, 1e-2, 1e-6]))
    columns = {"input": inputs, "output": voltage + generator.normal(0, 0.05, rows)}
    result = flexplore.fit(module, dt=dt, states=2, measured=[1], progress=False, **columns)
    assert not any(estimate.identified for estimate in result.estimates)


def test_a_drifting_load_does_not_spoil_a_frequency_response():
    figures = studies.drifting_load(0)
    assert figures["fit"] < min(2, figures["25 lags"])
    assert figures["errors off"] < 4


def test_a_gain_is_found_under_a_pi_loop():
    figures = studies.closed_loop(0)
    assert abs(figures["gain"] - 1.5) < 0.5 and figures["errors off"] < 3


def test_the_errors_of_a_grey_box_allow_for_its_weights():
    assert studies.grey_box(0)["errors off"] < 4


@pytest.mark.parametrize("seed", range(3))
def test_lorenz_is_found_from_far_off(seed):
    assert studies.far_start(seed)["found"]


def fitted_angle(rows, torque, sign=1, start=PENDULUM.start, seed=0, **options):
    generator = np.random.default_rng(seed)
    inputs = torque * random_steps(generator, rows, 12, 1)
    angle = run(PENDULUM, rows, lambda step, _: inputs[step], np.array(start))[0][:, :1]
    angle = sign * angle + 0.01 * generator.normal(size=angle.shape)
    model = Equations(PENDULUM, 1.2 * np.array(PENDULUM.constants))
    columns = {"dt": PENDULUM.dt, "input": inputs, "output": angle, "states": 2}
    return flexplore.fit(model, **columns, start=list(start), progress=False, **options)


def test_a_reversed_encoder_gives_a_negative_gain_and_a_note():
    result = fitted_angle(600, 1, sign=-1)
    values = [estimate.value for estimate in result.estimates]
    assert values == pytest.approx(np.array(PENDULUM.constants) * [1, 1, -1], rel=0.03)
    assert any("wired in reverse" in warning for warning in result.warnings)


def test_a_known_first_state_narrows_the_errors():
    # In a short free swing, the first speed and the stiffness can stand in for each other.
    def errors(**options):
        options |= {"start": (0.5, 0), "bounds": {"p[2]": (3, 3)}}
        found = [fitted_angle(60, 0, seed=seed, **options).estimates[0] for seed in range(5)]
        assert all(abs(e.value - PENDULUM.constants[0]) < 4 * e.standard_error for e in found)
        return np.median([e.standard_error for e in found])

    # These are the Cramér-Rao bounds, from the simulator's finite differences.
    assert errors() == pytest.approx(0.127, rel=0.25)
    assert errors(start_error=0) == pytest.approx(0.049, rel=0.25)
