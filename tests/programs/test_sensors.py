"""Sensors through `serve`, `fit` and the package. The estimates are tested in C++."""

import json
import math
import random
from pathlib import Path

import pytest
import rig
import torch
from rig import TRUTH, Rig, assert_refused, run

import flexplore

FIT = ["fit", "run.csv", "--time", "time", "--input", "u0", "--states", "2"]


class Guess(rig.Pendulum):
    def __init__(self):
        super().__init__()
        self.theta.data = torch.tensor([12.0, 1.3, 2.2], dtype=torch.float64)


class Observed(Guess):
    def observe(self, z):
        return torch.stack([z[:, 0].sin(), z[:, 0].cos()], 1)


class Traced(Observed):
    def forward(self, z):
        return super().forward(z)  # which cannot be scripted


class Unrelated(Guess):
    def observe(self, note, count):
        raise AssertionError


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(Guess())


def explore(plant, steps):
    noise = random.Random(0)
    for step in range(steps):
        reading = None if step % 10 == 0 else [plant.x[0] + noise.gauss(0, 0.005)]
        last = plant.x
        plant.x = rig.advance(plant.x, plant.ask({"x": reading})["u"][0])
    return last


def test_a_run_is_logged_fitted_reported_and_resumed():
    files = ["--measured", "0", "--log", "run.csv", "--checkpoint", "run.checkpoint"]
    with Rig(*files) as plant:
        state = explore(plant, 300)
        assert plant.ask({"status": True})["state"] == pytest.approx(state, abs=0.03)
        assert "x has 2 values, expected 1" in plant.ask({"x": [0, 0]})["error"]
        estimates = plant.ask({"estimates": True})["estimates"]
        assert [e["value"] for e in estimates] == pytest.approx(TRUTH, rel=0.02)
        plant.finish()
    assert Path("run.csv").read_text().startswith("time,y0,u0,format_version\n0,,")

    words = ["--model", "model.pt", "--output", "y0", "--integrator", "euler", "--settle", "20"]
    done = run(*FIT, *words, "--save", "fitted.pt", "--out", "report", "--json")
    result = json.loads(done.stdout)
    assert [e["value"] for e in result["estimates"]] == pytest.approx(TRUTH, rel=0.02)
    assert (result["warnings"], result["simulation_rmse"][0] < 0.01) == ([], True)
    assert "theta[2]" in Path("report/report.html").read_text()

    with Rig(*files) as plant:
        assert plant.ask({"status": True})["steps"] == 300
    Path("fitted.pt").replace("model.pt")
    with Rig("--measured", "0", "--warm-start", "run.csv") as plant:
        assert plant.ask({"predict": {"x": [0, 0], "u": [1]}})["std"][1] < 0.05
        assert "warm start from 300 rows" in plant.finish()

    done = run(*FIT, "--model", "network", "--output", "y0", "--save", "network.pt", "--json")
    result = json.loads(done.stdout)
    assert result["simulation_rmse"][0] < 0.3 * result["rmse_no_model"][0]
    serve = [word.replace("model.pt", "network.pt") for word in rig.SERVE]
    done = run(*serve, "--gamma", "2", "--measured", "0", stdin=b'{"x": [0.1]}\n')
    assert abs(json.loads(done.stdout)["u"][0]) == pytest.approx(2)

    done = run(*FIT, *words, "--time-unit", "d", "--iterations", "1", "--save", "lost.pt")
    assert (done.returncode, Path("lost.pt").exists()) == (1, False)
    assert "runs away" in done.stderr


@pytest.mark.parametrize("kind", [Observed, Traced])
def test_the_package_exports_observe(kind):
    module, x = kind(), [0.3, 0.0]
    options = {"dt": rig.DT, "gamma": 2, "bounds": {"theta": (0, math.inf)}, "noise": [0.01] * 2}
    with flexplore.Explorer(module, states=2, inputs=1, program=rig.PROGRAM, **options) as explorer:
        for step in range(200):
            reading = [math.sin(x[0]), None if step % 2 else math.cos(x[0])]
            x = rig.advance(x, explorer.step(reading)[0])
        assert explorer.status().engine == "compiled"
    assert module.theta.tolist() == pytest.approx(TRUTH, rel=0.01)


def test_another_method_of_that_name_is_left_alone():
    flexplore.export(Unrelated(), "other.pt", states=2, inputs=1)
    assert not hasattr(flexplore.load("other.pt"), "observe")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--measured 0 --learner adam", "use gauss-newton"),
        ("--bounds theta", "is not name=low:high"),
        ("--bounds theta[0]=0:1,w[0,1]=:2", 'no trainable parameter "w[0,1]"'),
    ],
)
def test_bad_input_is_refused(words, cause):
    assert_refused(run(*rig.SERVE, "--gamma", "2", *words.split()), cause)


def test_a_log_of_readings_serves_as_a_target():
    with Rig("--measured", "0", "--log", "task.csv") as plant:
        explore(plant, 60)
        plant.finish()
    ends = []
    for flags in (["--target", "task.csv"], ["--focus", "theta[1]"]):
        with Rig("--measured", "0", *flags) as plant:
            ends.append(explore(plant, 60))
    assert ends[0] != ends[1]
    Path("other.csv").write_text("a,b\n1,2\n")
    done = run(*rig.SERVE, "--gamma", "1", "--measured", "0", "--target", "other.csv")
    assert_refused(done, "neither a log of this rig")
