"""fit, design and Controller from Python, on a pendulum that SciPy integrates."""

import html
import json
import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
import rig
import scipy.integrate
import scipy.io
import scipy.linalg
import torch

import flexplore

DT, NOISE = 0.05, 0.005
SENSOR = {"time": "t", "output": "angle", "states": 2, "input": "torque"}


def advance(x, u):
    a, b, c = rig.TRUTH

    def rate(_, y):
        return [y[1], -a * np.sin(y[0]) - b * y[1] + c * u]

    return scipy.integrate.solve_ivp(rate, (0, DT), x, rtol=1e-8, atol=1e-10).y[:, -1]


def play(inputs, seed=0):
    states = [np.zeros(2)]
    for u in inputs[:-1]:
        states.append(advance(states[-1], u))
    angle, speed = np.array(states).T
    noise = np.random.default_rng(seed).normal(0, NOISE, len(inputs))
    return {"t": DT * np.arange(len(inputs)), "angle": angle + noise, "torque": inputs} | {
        "x": np.column_stack([angle, speed])
    }


@pytest.fixture(scope="module")
def log():
    return play(np.random.default_rng(0).uniform(-2, 2, 60).repeat(5))


def guess(values=(13, 0.7, 3.5)):
    module = rig.Pendulum()
    module.theta.data = torch.tensor(values, dtype=torch.float64)
    return module


def values_of(result):
    return [estimate.value for estimate in result.estimates]


def table(log):
    return pd.DataFrame({name: log[name] for name in ("t", "angle", "torque")})


def test_fit_finds_the_constants_and_agrees_with_the_command(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(log).to_csv("log.csv", index=False)
    module = guess()
    flexplore.export(module, "model.pt", states=2, inputs=1)
    result = flexplore.fit(module, "log.csv", **SENSOR, out="ours", save="fit.pt")
    errors = np.array([estimate.standard_error for estimate in result.estimates])
    assert (np.abs(np.subtract(values_of(result), rig.TRUTH)) < 3 * errors).all()
    assert errors.max() < 0.02 and result.converged and not result.warnings
    assert module.theta.tolist() == values_of(result) == rig.weights("fit.pt")
    assert result.correlations.diagonal() == pytest.approx([1, 1, 1])
    misses = result.simulated.values - result.held_out.values
    assert misses.std() == pytest.approx(NOISE, rel=0.3)

    flags = [f"--{name}={value}" for name, value in SENSOR.items()]
    done = rig.run("fit", "log.csv", "--model=model.pt", *flags, "--out=theirs")
    assert done.stdout == str(result)
    for folder in "ours", "theirs":
        assert (tmp_path / folder / "report.html").read_text() == result.html


def test_every_form_of_a_log_gives_the_same_fit(log, tmp_path):
    expected = values_of(flexplore.fit(guess(), log, **SENSOR))
    frame = table(log)
    np.savez_compressed(tmp_path / "log.npz", **log, remark=np.array(None))
    scipy.io.savemat(tmp_path / "log.mat", {"rig": log, "remark": "text"})
    dates = pd.Timestamp("2026-03-29 01:59:55", tz="Europe/Paris") + pd.to_timedelta(log["t"], "s")
    tensors = {
        name: torch.tensor(values.tolist(), dtype=torch.float64) for name, values in log.items()
    }
    forms = [tmp_path / "log.npz", tmp_path / "log.mat", frame, [frame], frame.set_index("t")]
    forms += [frame.assign(t=dates), frame.assign(t=dates - dates[0]), frame.convert_dtypes()]
    forms += [frame.to_records(), tensors, frame.assign(remark="text")]
    for form in forms:
        assert values_of(flexplore.fit(guess(), form, **SENSOR)) == pytest.approx(expected, 1e-6)
    direct = flexplore.fit(guess(), dt=DT, output=log["angle"], states=2, input=log["torque"])
    assert values_of(direct) == pytest.approx(expected, 1e-6)


def test_matrices_runs_missing_readings_and_a_test_log(log):
    arrays = {"state": log["x"], "input": log["torque"][:, None]}
    whole = flexplore.fit(guess(), dt=DT, **arrays, test=arrays, bounds={"theta[1]": (0, None)})
    assert values_of(whole) == pytest.approx(rig.TRUTH, rel=1e-3)
    assert whole.rows_held_out == 300

    again = play(log["torque"], seed=1)  # The same noise twice would pass for a pattern.
    runs = pd.concat([table(log).assign(day="monday"), table(again).assign(day="tuesday")])
    runs = runs.assign(angle=runs["angle"].astype("Float64").mask(np.arange(600) % 7 == 3))
    result = flexplore.fit(guess(), runs, **SENSOR, run="day")
    assert values_of(result) == pytest.approx(rig.TRUTH, rel=0.02)
    assert result.rows_read == 600 and not result.warnings


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"output": "angel"}, "<data>: no column is named .angel.; the file has"),
        ({"output": "remark"}, "remark"),
        ({"states": None}, "^`output` needs `states`"),
        ({"horizon": 2.5}, "horizon: '2.5' is not a whole number"),
        ({"horizon": [1, 2]}, "horizon takes one value"),
        ({"iterations": True}, "iterations cannot be True"),
        ({"bounds": {"theta": 1}}, "pair"),
        ({"colour": "red"}, "unknown option colour"),
        ({"test": 3}, "test holds a int"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(log, change, cause):
    module = guess()
    with pytest.raises(flexplore.BadInput, match=cause):
        flexplore.fit(module, table(log).assign(remark="text"), **SENSOR | change)
    assert module.theta.tolist() == guess().theta.tolist()


@pytest.mark.parametrize("shape", [(0, 2), (10, 5, 2)])
def test_an_array_that_is_no_table_is_refused(shape):
    with pytest.raises(flexplore.BadInput, match="state has the shape"):
        flexplore.fit(guess(), dt=DT, state=np.ones(shape), input=np.ones(10))


def test_a_damaged_binary_log_is_refused(log, tmp_path):
    np.savez(tmp_path / "log.npz", **log)
    scipy.io.savemat(tmp_path / "log.mat", {"t": log["t"]})
    archive, matlab = (bytearray((tmp_path / name).read_bytes()) for name in ("log.npz", "log.mat"))
    archive[400] ^= 1
    matlab[176] = 200  # The type of the numbers. SciPy looks it up without a check.
    for name, contents in (
        ("a.npz", archive),
        ("b.npz", archive[:999]),
        ("c.mat", matlab),
        ("d.mat", matlab[:150]),
    ):
        (tmp_path / name).write_bytes(contents)
        with pytest.raises(flexplore.BadInput, match=f"{name}: this .* is damaged"):
            flexplore.fit(guess(), tmp_path / name, **SENSOR)


def test_a_report_in_a_notebook_keeps_names_as_text(log):
    name = '"><script>alert(1, 2)</script>'
    result = flexplore.fit(guess(), log | {name: log["angle"]}, **SENSOR | {"output": name})
    frame = result._repr_html_()
    assert frame.count("<") == 2 and "<script>alert" not in result.html
    assert html.unescape(frame.split('"')[1]) == result.html


def test_the_network_is_the_commands(log, tmp_path):
    table(log).to_csv(tmp_path / "log.csv", index=False)
    result = flexplore.fit(flexplore.Network(2, 1), log, **SENSOR | {"states": None}, iterations=10)
    flags = [f"--{name}={value}" for name, value in SENSOR.items()]
    done = rig.run(
        "fit", tmp_path / "log.csv", "--model=network", *flags, "--iterations=10", "--json"
    )
    assert result.simulation_rmse == pytest.approx(json.loads(done.stdout)["simulation_rmse"], 1e-6)
    assert result.simulation_rmse[0] < 0.1 * log["angle"].std()


def test_autograd_gives_the_same_fit(log):
    short = {name: values[:80] for name, values in log.items()}
    options = {"time": "t", "state": "x", "input": "torque", "integrator": "rk4", "horizon": 4}
    slow, fast = (flexplore.fit(guess(), short, **options, engine=e) for e in ("autograd", "auto"))
    assert values_of(slow) == pytest.approx(values_of(fast), 1e-8)


PLAN = {"states": 2, "inputs": 1, "dt": DT, "gamma": 1, "measured": [0], "noise": [NOISE]}


def press_ctrl_c_from_another_thread():
    """A function for `progress`. The thread can act only while the call has released the GIL."""
    lines, begun = [], threading.Event()
    threading.Thread(target=lambda: begun.wait(60) and os.kill(os.getpid(), signal.SIGINT)).start()
    return lines, lambda line: (lines.append(line), begun.set())


def test_ctrl_c_stops_a_fit_and_loses_neither_the_module_nor_the_work(log, tmp_path):
    lines, progress = press_ctrl_c_from_another_thread()
    module = flexplore.Network(2, 1)
    with pytest.raises(KeyboardInterrupt) as stop:
        flexplore.fit(module, [log] * 100, **SENSOR, progress=progress, save=tmp_path / "m.pt")
    assert lines[0].startswith("fitting: horizon") and not list(tmp_path.iterdir())
    assert not module.linear_weight.any()
    module.load_state_dict(stop.value.weights)
    score = flexplore.fit(module, log, **SENSOR, iterations=0)
    assert score.rmse[0] < 0.5 * score.rmse_no_model[0]


def test_ctrl_c_stops_a_design(tmp_path):
    lines, progress = press_ctrl_c_from_another_thread()
    with pytest.raises(KeyboardInterrupt):
        flexplore.design(guess(), **PLAN, steps=20000, progress=progress, save=tmp_path / "p.csv")
    assert lines[0].endswith("of 20000 rows") and not list(tmp_path.iterdir())


def test_a_design_keeps_its_limits_and_its_promise(tmp_path):
    module = guess(rig.TRUTH)
    design = flexplore.design(module, **PLAN, steps=300, input_rate=[0.5], save=tmp_path / "p.csv")
    u = design.inputs[:, 0]
    assert np.abs(u).max() <= 1 and np.abs(np.diff(u)).max() <= 0.5
    assert np.loadtxt(tmp_path / "p.csv", delimiter=",", skiprows=1)[:, 1].tolist() == u.tolist()
    assert module.theta.tolist() == rig.TRUTH and "<iframe" in design._repr_html_()
    played = play(u)
    assert design.plan.values == pytest.approx(played["x"], abs=1e-3)
    fits = [flexplore.fit(guess(), play(u, seed), **SENSOR) for seed in range(5)]
    errors = np.median([[e.standard_error for e in fit.estimates] for fit in fits], axis=0)
    assert errors == pytest.approx([e.standard_error for e in design.estimates], rel=0.3)

    columns = ["t", "angle", "torque"]
    second = flexplore.design(module, **PLAN, steps=300, warm_start=played, columns=columns)
    assert second.estimates[0].standard_error < design.estimates[0].standard_error


def test_the_controllers_gain_is_riccatis_for_the_modules_current_weights():
    a, b = np.array([[0, 1], [2, -0.5]]), np.array([[0.3, 0], [1, -2]])
    module = torch.nn.Linear(4, 2, bias=False).double()
    sizes = {"states": 2, "inputs": 2, "dt": 0.1, "horizon": 120, "restarts": 0}
    controller = flexplore.Controller(module, lambda x, u: [*x, *u], **sizes)
    module.weight.data = torch.tensor(np.hstack([a, b]).tolist(), dtype=torch.float64)
    a, b = np.eye(2) + 0.1 * a, 0.1 * b
    p = scipy.linalg.solve_discrete_are(a, b, np.eye(2), np.eye(2))
    gain = -np.linalg.solve(np.eye(2) + b.T @ p @ b, b.T @ p @ a)
    plan = controller.plan([1, -1])
    assert plan.converged and plan.states.shape == (121, 2)
    assert plan.gains[0] == pytest.approx(gain, abs=1e-3)
    assert controller.step([1, -1]) == pytest.approx(gain @ [1, -1], abs=1e-3)


def test_the_controller_holds_a_fitted_pendulum_and_passes_on_the_costs_errors(log):
    module, broken = guess(), []

    def residuals(x, u):
        if broken:
            raise broken.pop()
        return [10 * (x[0] - 0.3), x[1], 0.01 * u[0]]

    flexplore.fit(module, log, **SENSOR)
    limits = {"input_min": [-2], "input_max": [2], "horizon": 15}
    controller = flexplore.Controller(module, residuals, states=2, inputs=1, dt=DT, **limits)
    broken.append(KeyError("goal"))
    with pytest.raises(KeyError, match="goal"):
        controller.step([0, 0])
    x = np.zeros(2)
    for _ in range(60):
        (u,) = controller.step(x)
        assert abs(u) <= 2
        x = advance(x, u)
    assert x == pytest.approx([0.3, 0], abs=0.005)
