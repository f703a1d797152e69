"""A pendulum that moves in continuous time and obeys late, through serve, fit and the package."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import rig
import torch
from rig import DT, FIT, SERVE, TRUTH, Rig, assert_refused, run

import flexplore

GAUSS_NEWTON = ["--learner", "gauss-newton"]
ACCURATE = [*GAUSS_NEWTON, "--integrator", "adaptive"]


def flow(x, u, time):
    def rate(y):
        return np.array([y[1], -TRUTH[0] * math.sin(y[0]) - TRUTH[1] * y[1] + TRUTH[2] * u])

    x, h = np.array(x), time / 4
    for _ in range(4):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x.tolist()


def drive(step, delay, count=300):
    """Returns the rows of a log."""
    whole, fraction = int(delay), delay % 1
    x, inputs, rows = [0.3, 0.0], [0.0] * (whole + 1), []
    for t in range(count):
        inputs.append(step(x))
        rows.append([t * DT, *x, inputs[-1]])
        x = flow(flow(x, inputs[-2 - whole], fraction * DT), inputs[-1 - whole], DT - fraction * DT)
    return rows


def explore(plant, delay, count=300):
    drive(lambda x: plant.ask({"x": x})["u"][0], delay, count)


def guess():
    module = rig.Pendulum()
    module.theta.data = torch.tensor([11.0, 1.3, 4.0], dtype=torch.float64)
    return module


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(guess())


def timing_of(*flags):
    """The integrator and the delay that serve starts with, and what it says."""
    done = run(*SERVE, "--gamma", "2", *flags, stdin=b'{"status": true}\n')
    assert done.returncode == 0, done.stderr
    status = json.loads(done.stdout)
    return status["integrator"], status["delay"], done.stderr


@pytest.mark.parametrize("told", ["2.5", "auto"])
def test_serve_finds_the_parameters_and_predicts_the_next_state(told):
    with Rig(*ACCURATE, "--delay", told) as plant:
        explore(plant, 2.5, 500)
        reply = plant.ask({"estimates": True})
        assert [e["value"] for e in reply["estimates"]] == pytest.approx(TRUTH, rel=1e-3)
        assert (reply["warnings"], reply["delay"]) == ([], pytest.approx(2.5, abs=0.1))
        prediction = plant.ask({"predict": {"x": [1, 2], "u": [1]}})
        assert prediction["next"] == pytest.approx(flow([1, 2], 1, DT), abs=5e-4)
        assert plant.finish() == ""


def test_the_package_gets_and_logs_the_warning_against_euler(caplog):
    options = {"states": 2, "inputs": 1, "dt": DT, "gamma": 2, "learner": "gauss-newton"}
    with flexplore.Explorer(guess(), **options) as explorer:
        drive(lambda x: explorer.step(x)[0], 0)
        assessment = explorer.assess()
        assert "integrator" in assessment.warnings[0] and caplog.text == ""
        assert explorer.estimates() == assessment.estimates
        assert assessment.warnings[0] in caplog.text
        prediction = explorer.predict([1, 2], [1])
        assert prediction.next == pytest.approx([1, 2] + DT * prediction.rate)
    with flexplore.Explorer(guess(), **options, integrator="rk4", delay=1.5) as explorer:
        status = explorer.status()
        assert (status.integrator, status.delay, status.model_error) == ("rk4", 1.5, "")
        assert explorer.assess().delay == 1.5


def test_a_saved_model_remembers_its_timing():
    assert timing_of() == ("euler", 0, "")
    assert timing_of(*ACCURATE, "--delay", "2.5", "--save", "saved.pt") == ("adaptive", 2.5, "")
    Path("saved.pt").replace("model.pt")

    *timing, said = timing_of()
    assert timing == ["adaptive", 2.5]
    assert "--integrator adaptive, from the model file" in said
    assert "--delay 2.5, from the model file" in said
    assert timing_of("--integrator", "rk4", "--delay", "0") == ("rk4", 0, "")
    *timing, said = timing_of("--learner", "least-squares")
    assert timing == ["euler", 2.5]
    assert "adaptive, which least-squares cannot use" in said


def test_a_checkpoint_remembers_its_timing():
    flags = [*GAUSS_NEWTON, "--checkpoint", "run.checkpoint"]
    with Rig(*flags, "--integrator", "rk4", "--delay", "1.5") as plant:
        explore(plant, 1.5, 20)
        plant.finish()
    *timing, said = timing_of(*flags)
    assert timing == ["rk4", 1.5]
    assert "--integrator rk4, from the checkpoint" in said
    assert "--delay 1.5, from the checkpoint" in said
    assert_refused(run(*SERVE, "--gamma", "2", *flags, "--integrator", "euler"), "integrator")
    assert_refused(run(*SERVE, "--gamma", "2", *flags, "--delay", "3"), "delay")


def test_fit_reports_and_saves_its_timing():
    inputs = iter(np.repeat(np.random.default_rng(0).uniform(-2, 2, 100), 6))
    rows = drive(lambda _: next(inputs), 2.5, 600)
    np.savetxt("log.csv", rows, delimiter=",", header="time,x0,x1,u0", comments="")
    result = json.loads(
        run(*FIT, "log.csv", "--delay", "auto", "--save", "fit.pt", "--json").stdout
    )
    assert (result["integrator"], result["delay"]) == ("adaptive", pytest.approx(2.5, abs=0.1))
    assert rig.weights("fit.pt") == pytest.approx(TRUTH, rel=1e-3)

    table = run(*FIT, "log.csv", "--delay", "2.5", "--integrator", "rk4").stdout.splitlines()
    assert [line.split() for line in table[2:4]] == [["integrator", "rk4"], ["delay", "2.5"]]

    Path("fit.pt").replace("model.pt")
    assert timing_of()[:2] == ("adaptive", pytest.approx(result["delay"]))
    said = run(*FIT, "log.csv", "--iterations", "0").stderr
    assert "--integrator adaptive" in said and "--delay 2.5" in said


def test_serve_goes_on_from_a_fit():
    signal = iter(np.repeat(np.random.default_rng(0).uniform(-2, 2, 40), 10))
    rows = drive(lambda _: next(signal), 2.5, 400)
    np.savetxt("old.csv", rows, delimiter=",", header="time,x0,x1,u0", comments="")
    assert run(*FIT, "old.csv", "--delay", "auto", "--save", "fitted.pt").returncode == 0
    Path("fitted.pt").replace("model.pt")
    with Rig(*GAUSS_NEWTON, "--warm-start", "old.csv") as plant:
        explore(plant, 2.5, 100)
        reply = plant.ask({"estimates": True})
    assert [estimate["value"] for estimate in reply["estimates"]] == pytest.approx(TRUTH, rel=1e-4)
    assert (reply["delay"], reply["warnings"]) == (pytest.approx(2.5, abs=1e-4), [])
