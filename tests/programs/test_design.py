"""`flexplore design`, and the round from it to `fit` and back. The plans are tested in C++."""

import csv
import itertools
import json
import math
import random
from pathlib import Path

import pytest
import rig
import torch
from rig import TRUTH, assert_refused, run

DESIGN = ["design", "--states", "2", "--inputs", "1", "--dt", str(rig.DT), "--gamma", "2"]
DESIGN += ["--effort", "0.2"]
SHORT = [*DESIGN, "--model", "model.pt", "--steps", "60", "--save", "plan.csv"]
FIT = ["fit", "--time", "time", "--output", "y0", "--states", "2", "--input", "u0", "--json"]
NOISE = 0.01


class Rough(rig.Pendulum):
    def __init__(self):
        super().__init__()
        self.theta.data = torch.tensor([13.0, 1.15, 3.4], dtype=torch.float64)


class Observed(Rough):
    def observe(self, z):
        return torch.stack([z[:, 0].sin(), z[:, 0].cos()], 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(Rough())


def result_of(*arguments):
    done = run(*arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def errors_of(result):
    return [estimate["standard_error"] for estimate in result["estimates"]]


def play(plan, log):
    """Adds the angle to each line, two steps after which its input acts."""
    noise, x, waiting = random.Random(log), [0.0, 0.0], [0.0, 0.0]
    header, *lines = Path(plan).read_text().splitlines()
    played = [header + ",y0"]
    for line in lines:
        played.append(f"{line},{x[0] + noise.gauss(0, NOISE)}")
        waiting.append(float(line.split(",")[1]))
        x = rig.advance(x, waiting.pop(0))
    Path(log).write_text("\n".join(played) + "\n")


def test_design_play_fit_and_design_again():
    timing = ["--integrator", "euler", "--delay", "2"]
    common = [*DESIGN, "--steps", "300", "--measured", "0", "--input-rate", "1.5", "--json"]
    first = result_of(
        *common, *timing, "--model", "model.pt", "--noise", str(NOISE), "--save", "1.csv"
    )
    assert (first["warnings"], first["noise"], first["noise_is_assumed"]) == ([], [NOISE], False)
    header, *rows = csv.reader(Path("1.csv").read_text().splitlines())
    assert header == ["time", "u0"]
    assert [float(time) for time, _ in rows] == [round(t * rig.DT, 2) for t in range(300)]
    inputs = [0.0] + [float(u) for _, u in rows]
    assert (max(inputs), min(inputs), inputs[-1]) == (2, -2, 0)
    assert max(abs(b - a) for a, b in itertools.pairwise(inputs)) <= 1.5

    play("1.csv", "run1.csv")
    fitted = result_of(*FIT, "run1.csv", *timing, "--model", "model.pt", "--save", "fitted.pt")
    # The timing comes from the fitted file, and the noise from the log.
    second = result_of(
        *common, "--model", "fitted.pt", "--warm-start", "run1.csv", "--save", "2.csv"
    )
    assert (second["integrator"], second["delay"], second["warnings"]) == ("euler", 2, [])
    assert second["noise"] == pytest.approx([NOISE], rel=0.15)

    play("2.csv", "run2.csv")
    both = result_of(*FIT, "run1.csv", "run2.csv", *timing, "--model", "fitted.pt")
    assert errors_of(both) == pytest.approx(errors_of(second), rel=0.3)
    for estimate, before, truth in zip(both["estimates"], errors_of(fitted), TRUTH, strict=True):
        assert abs(estimate["value"] - truth) < 4 * estimate["standard_error"] < 4 * before
    assert math.prod(errors_of(both)) < 0.8**3 * math.prod(errors_of(fitted))


def test_the_text_and_the_page_say_what_they_assume():
    rig.export(Observed())
    done = run(*SHORT, "--state-max", "0.2,inf", "--out", "page")
    assert done.returncode == 0, done.stderr
    page = Path("page/report.html").read_text()
    for text in ["adaptive", "theta[2]", "-inf to 0.2", "That is a guess", "20% off"]:
        assert text in done.stdout
        assert text in page
    assert page.count("<svg") == 3
    assert "upper bound" in page


def test_errors_are_in_proportion_to_the_assumed_noise():
    done = run(*SHORT, "--measured", "0", "--json")
    guessed = json.loads(done.stdout)
    assert guessed["noise_is_assumed"]
    assert "a guess; give --noise" in done.stderr
    given = result_of(*SHORT, "--measured", "0", "--json", "--noise", str(guessed["noise"][0] / 4))
    assert [4 * error for error in errors_of(given)] == pytest.approx(errors_of(guessed), rel=0.3)


def test_a_target_turns_the_plan_to_its_points():
    # At rest under an input, only the input's gain matters.
    Path("points.csv").write_text("x0,x1,u0\n0,0,1\n0,0,2\n")
    plans = []
    for purpose in [["--target", "points.csv"], ["--focus", "theta[2]"], ["--focus", "theta[0]"]]:
        assert run(*SHORT, *purpose).returncode == 0
        plans.append(Path("plan.csv").read_text())
    assert plans[0] == plans[1] != plans[2]


@pytest.mark.parametrize("engine", ["compiled", "autograd"])
def test_a_network_gets_a_plan_and_no_errors(engine):
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)]
    rig.export(torch.nn.Sequential(*layers), "net.pt")
    flags = ["--model", "net.pt", "--steps", "12", "--integrator", "euler", "--engine", engine]
    assert result_of(*DESIGN, *flags, "--save", "plan.csv", "--json")["estimates"] == []
    inputs = [float(line.split(",")[1]) for line in Path("plan.csv").read_text().split()[1:]]
    assert len(inputs) == 12
    assert (min(inputs), max(inputs)) == (-2, 2)


def test_an_unstable_plant_is_named():
    upright = Rough()
    upright.theta.data[1] = -8
    rig.export(upright)
    warnings = result_of(*SHORT, "--start", f"{math.pi},50", "--json")["warnings"]
    assert "looks unstable" in warnings[0]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--model model.pt --save model.pt", "would overwrite"),
        ("--model model.pt --save plan.csv --warm-start plan.csv", "would overwrite"),
        ("--model model.pt --save nowhere/plan.csv", "cannot write"),
        ("--model model.pt --save plan.csv --columns t,a,b,u", "--columns needs"),
        ("--model model.pt --save plan.csv --policy random", "--policy"),
        ("--model model.pt --save plan.csv --start 0,9 --state-max 0.1,inf", "no plan was found"),
        ("--model network --save plan.csv", "fit it to a first log"),
    ],
)
def test_bad_input_is_refused_and_no_plan_is_lost(words, cause):
    Path("plan.csv").write_text("kept")
    assert_refused(run(*DESIGN, "--steps", "20", *words.split()), cause)
    assert Path("plan.csv").read_text() == "kept"
