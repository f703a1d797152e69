"""The built-in model on plants whose poles and gains are known."""

import json
import os

import numpy as np
import pytest
from rig import assert_refused, run
from scipy import linalg

import flexplore

DT = 0.05
SWINGING = np.array([[0, 1], [-9, -1.2]])


def log_of(
    rates=SWINGING, feedback=(0, 0), push=0.0, delay=0, rows=1000, seed=0, shape=lambda u: u
):
    """Of x'' = rates[1] x + 4 u + a white push. The controller reads noisy sensors too."""
    random = np.random.default_rng(seed)
    step = linalg.expm(DT * np.block([[rates, np.array([[0], [4]])], [np.zeros((1, 3))]]))[:2]
    dither = np.repeat(random.uniform(-1, 1, rows // 4), 4)
    x, states, inputs = np.zeros(2), [], [0.0] * delay
    for u in dither:
        states.append(x + 0.005 * random.normal(size=2))
        inputs.append(u - np.dot(feedback, states[-1]))
        x = step @ [*x, shape(inputs[-1 - delay]) + push * random.normal()]
    return {
        "state": np.array(states),
        "output": np.array(states)[:, 0],
        "input": np.array(inputs[delay:]),
    }


def fit(log, module=None, sensors="output", **options):
    module = module or flexplore.Network(2, 1)
    columns = {sensors: log[sensors], "input": log["input"]}
    return flexplore.fit(module, dt=DT, progress=False, **columns, **options)


def assert_poles(result, rates=SWINGING, tolerance=0.03):
    poles = np.sort_complex(flexplore.linearize(result).poles)
    np.testing.assert_allclose(poles, np.sort_complex(linalg.eigvals(rates)), tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_that_answers_a_large_disturbance_does_not_mislead_it(seed):
    module = flexplore.Network(2, 1)
    result = fit(log_of(feedback=(3, 0), push=1.5, rows=4000, seed=seed), module)
    assert_poles(result, tolerance=0.1)
    assert not module.out_weight.any()
    assert "no need of the units" in result.notes[0]


def test_an_unstable_plant_keeps_its_poles_and_gets_short_windows():
    falling = np.array([[0, 1], [25, -1]])
    result = fit(log_of(falling, feedback=(12, 1.5), push=0.1), sensors="state")
    assert_poles(result, falling)
    assert result.horizon < 15
    assert (result.rmse < result.rmse_no_model).all()


def test_the_order_is_found_and_the_report_says_why():
    module = flexplore.Network("auto", 1, linear=True)
    with pytest.raises(flexplore.BadInput, match="no size yet"):
        flexplore.Explorer(module, states=2, inputs=1, dt=DT, gamma=1)
    result = fit(log_of(push=0.3), module)
    assert (module.states, result.states, min(result.orders, key=result.orders.get)) == (2, 2, 2)
    assert sorted(result.orders) == [1, 2, 3, 4, 5]
    assert "The log shows 2 states" in result.text and "The log shows 2 states" in result.html
    assert not hasattr(module, "out_weight")
    assert_poles(result, tolerance=0.05)
    with pytest.raises(flexplore.BadInput, match=r'Network\("auto", inputs\)'):
        fit(log_of(), module, states="auto")


def test_neither_a_test_log_nor_the_cores_change_the_model():
    def weights(**options):
        module = flexplore.Network(2, 1)
        fit(log_of(shape=lambda u: u * abs(u)), module, **options)
        assert module.out_weight.any()
        return [parameter.tolist() for parameter in module.parameters()]

    other, cores = log_of(seed=1), os.sched_getaffinity(0)
    alone = weights()
    assert weights(test={"output": other["output"], "input": other["input"]}) == alone
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert weights() == alone
    finally:
        os.sched_setaffinity(0, cores)


@pytest.mark.parametrize("seed", range(4))
def test_the_network_is_never_worse_than_the_linear_model_on_held_out_rows(seed):
    log = log_of(push=0.3, rows=400, seed=seed, shape=lambda u: u + 0.1 * seed * u**3)
    linear = fit(log, flexplore.Network(2, 1, linear=True))
    assert fit(log).simulation_rmse <= linear.simulation_rmse


def test_a_model_that_loses_to_a_constant_says_so():
    log = log_of()
    log["input"][800:] *= -1
    assert any("worse than a constant" in warning for warning in fit(log).warnings)


@pytest.mark.parametrize("delay", [0, 3, 9])
def test_a_delay_is_found(delay):
    result = fit(log_of(delay=delay), delay="auto")
    assert result.delay == pytest.approx(delay, abs=0.15)
    assert_poles(result)


@pytest.mark.parametrize("integrator", ["rk4", "adaptive"])
def test_other_integrators_give_the_same_plant(integrator):
    assert_poles(fit(log_of(push=0.1, rows=600), integrator=integrator))


def test_gaps_spikes_and_many_short_runs_do_no_harm():
    log, random = log_of(push=0.1), np.random.default_rng(0)
    assert_poles(fit(log, run=np.arange(1000) // 25))
    log["output"][random.integers(1000, size=5)] += 3
    assert_poles(fit(log))
    log["output"][random.random(1000) < 0.3] = np.nan
    assert_poles(fit(log))


def test_the_commands_take_the_linear_model_and_choose_its_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = log_of(push=0.1)
    np.savetxt(
        "log.csv", np.c_[log["output"], log["input"]], delimiter=",", header="y,u", comments=""
    )
    words = ["fit", "log.csv", f"--dt={DT}", "--output=y", "--input=u"]
    found = json.loads(
        run(*words, "--model=linear", "--states=auto", "--save=fit.pt", "--json").stdout
    )
    assert (found["states"], found["warnings"], len(found["orders"])) == (2, [], 5)
    view = json.loads(run("linearize", "fit.pt", "--states=2", "--inputs=1", "--json").stdout)
    assert view["poles"][0] == pytest.approx([-0.6, (9 - 0.36) ** 0.5], abs=0.05)
    assert_refused(run(*words, "--model=fit.pt", "--states=auto"), "--model network or linear")
    assert_refused(run(*words, "--model=linear", "--states=two"), "not a whole number")
    served = ["serve", "--model=linear", "--states=2", "--inputs=1", "--dt=0.05", "--gamma=1"]
    assert "u" in json.loads(run(*served, stdin=b'{"x": [0, 0]}\n').stdout)


def test_an_explorers_units_do_not_fit_the_noise_of_a_linear_plant():
    step = linalg.expm(0.2 * np.array([[0, 1, 0], [-1, -0.5, 1], [0, 0, 0]]))[:2]
    truth, errors = 1 / (1 - 0.7**2 + 0.35j), []
    for seed in range(4):
        random, x, module = np.random.default_rng(seed), np.zeros(2), flexplore.Network(2, 1)
        options = {"dt": 0.2, "gamma": 1, "measured": [0], "seed": seed}
        with flexplore.Explorer(module, states=2, inputs=1, **options) as explorer:
            for _ in range(900):
                x = step @ [*x, *explorer.step([x[0] + 0.1 * random.normal()])]
        for u in -0.7, 0, 0.7:
            response = flexplore.linearize(module, u=[u]).frequency_response([0.7])
            errors.append(abs(response.values[0, 0, 0] / truth - 1))
    assert np.median(errors) < 0.02
