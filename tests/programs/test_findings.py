"""What the model lacks, on a pendulum that is simulated here with one flaw after another."""

import json
import math
import re
from dataclasses import dataclass

import numpy as np
import pytest
import rig
import torch

import flexplore
from proving import flaws, stopping
from proving.specimens import PENDULUM, PROCESS, Equations, random_steps, run

TRUTH = np.array([15, 1, 3.0])
DT, PARTS = 0.04, 16


@dataclass
class Machine:
    """q'' = c u - a sin q - b q' + force(q, q', time), by the midpoint rule."""

    force: object = lambda q, v, time: 0
    shape: object = lambda u: u
    lag: float = 0  # in steps, as the delay is
    delay: float = 0
    changed: tuple = (1, 1, 1)  # from time 12 on

    def __post_init__(self):
        self.x, self.time, self.sent = np.zeros(3), 0, [0] * 8 * PARTS

    def rate(self, x, u):
        a, b, c = TRUTH * (self.changed if self.time >= 12 else 1)
        q, v, drive = x
        pull = c * (drive if self.lag else u) - a * math.sin(q) - b * v
        follows = (u - drive) / (self.lag * DT) if self.lag else 0
        return np.array([v, pull + self.force(q, v, self.time), follows])

    def apply(self, u):
        for _ in range(PARTS):
            self.sent.append(self.shape(u))
            acting, h = self.sent[-1 - round(self.delay * PARTS)], DT / PARTS
            self.x = self.x + h * self.rate(self.x + h / 2 * self.rate(self.x, acting), acting)
            self.time += h
        return self.x[:2]


def pendulum():
    return Equations(PENDULUM, [12, 0.7, 2.5])


def logged(machine, inputs):
    return np.array([np.zeros(2)] + [machine.apply(u) for u in inputs[:-1]])


def fitted(machine, read=lambda y: y, binary=False, sensors=2, seed=0, module=None, **options):
    generator = np.random.default_rng(seed)
    inputs = random_steps(generator, 600, 8, 2)
    inputs = np.sign(inputs) if binary else inputs
    noise = np.array([0.002, 0.008]) * generator.normal(size=(600, 2))
    readings = read(logged(machine, inputs) + noise)
    columns = {"state": readings} if sensors == 2 else {"output": readings[:, 0], "states": 2}
    module = module or pendulum()
    return flexplore.fit(module, dt=DT, input=inputs, **columns, progress=False, **options)


def check_covered(result, truth=TRUTH):
    """The finding has the true values, and the module's own intervals hold them."""
    for own, mended, value in zip(
        result.estimates, result.findings[0].estimates, truth, strict=True
    ):
        assert abs(mended.value - value) < max(4 * mended.standard_error, 0.005 * value)
        assert mended.value == pytest.approx(value, rel=0.03)
        assert abs(own.value - value) < 3 * own.standard_error


def filtered(y):
    for t in range(1, len(y)):
        y[t, 1] = y[t - 1, 1] + (y[t, 1] - y[t - 1, 1]) / 2
    return y


def differenced(y):
    return np.c_[y[:, 0], np.diff(y[:, 0], prepend=0) / DT]


def friction(q, v, time):
    return -0.3 * math.tanh(v / 0.03)


FLAWS = {
    "late": ({"delay": 1.5}, {}, "delay", 1.5, "delay"),
    "lagging": ({"lag": 2}, {}, "input-lag", 2, "add a state"),
    "filtered": ({}, {"read": filtered}, "sensor-lag", 1, "as if filtered"),
    "late speed": (
        {},
        {"read": lambda y: np.c_[y[:, 0], np.r_[0, y[:-1, 1]]]},
        "sensor-lag",
        1,
        "",
    ),
    "differenced": ({}, {"read": differenced}, "sensor-lag", 0.5, "is a difference of"),
    "repeated": ({}, {"read": lambda y: y[::3].repeat(3, 0)}, "sensor-lag", 3, "is repeated"),
    "offset": ({}, {"read": lambda y: y + np.array([0.4, 0])}, "sensor-offset", 0.4, "subtract"),
    "speed offset": ({}, {"read": lambda y: y + np.array([0, 0.2])}, "sensor-offset", 0.2, ""),
    "drift": (
        {},
        {"read": lambda y: y + np.linspace([0, 0], [0.1, 0], 600)},
        "sensor-offset",
        0.058,
        "drifts",
    ),
    "friction": ({"force": friction}, {"sensors": 1}, "dry-friction", 0.3, "-tanh(state 1"),
    "dead zone": (
        {"shape": lambda u: u - np.clip(u, -0.3, 0.3)},
        {},
        "input-shape",
        0.3,
        "dead zone",
    ),
    "saturation": ({"shape": lambda u: min(u, 1.4)}, {}, "input-shape", 0.56, "saturate"),
    "uneven": ({"shape": lambda u: u + 0.1 * abs(u)}, {}, "input-shape", 0.2, "each direction"),
    "load": ({"force": lambda q, v, time: 0.8}, {}, "load", None, "constant load"),
}


@pytest.mark.parametrize("name", FLAWS)
def test_a_flaw_is_named_first_with_its_size_and_the_true_parameters(name):
    machine, options, kind, size, words = FLAWS[name]
    result = fitted(Machine(**machine), **options)
    assert result.findings[0].kind == kind
    assert size is None or result.findings[0].size == pytest.approx(size, rel=0.1)
    assert words in result.warnings[0]
    assert not re.search("rk4|excite the plant", " ".join(result.warnings))
    check_covered(result)


def test_a_change_has_its_time_and_the_present_parameters():
    result = fitted(Machine(changed=(1, 1, 1.2)))
    (finding,) = result.findings
    assert (finding.kind, finding.size) == ("change", pytest.approx(0.6, rel=0.05))
    name, time = re.fullmatch(r"(.*), at about time (.*)", finding.where).groups()
    assert (name, float(time)) == ("p[2]", pytest.approx(12, abs=0.2))
    check_covered(result, TRUTH * [1, 1, 1.2])


def test_a_drifting_load_is_a_finding():
    result = fitted(Machine(force=lambda q, v, time: 0.5 * math.sin(0.3 * time + 1)))
    assert [(f.kind, f.where) for f in result.findings] == [("load", "the rate of state[1]")]
    check_covered(result)


def test_two_flaws_are_both_found():
    result = fitted(Machine(force=friction, delay=1))
    assert {f.kind for f in result.findings if not f.tied} == {"delay", "dry-friction"}
    check_covered(result)


def test_rivals_that_the_data_cannot_tell_apart_are_named_together():
    result = fitted(Machine(lag=0.4), sensors=1)
    assert {"delay", "input-lag"} <= {finding.kind for finding in result.findings}
    assert [finding.tied for finding in result.findings[:2]] == [False, True]
    assert len(result.warnings) == 1 and "cannot tell which" in result.warnings[0]


@pytest.mark.parametrize(
    "force, source",
    [(lambda q, v, time: -0.4 * v * abs(v), 1), (lambda q, v, time: 0.5 * math.sin(6 * q), 0)],
    ids=["drag", "cogging"],
)
def test_a_flaw_on_no_list_takes_no_name_from_it_and_is_drawn(force, source):
    result = fitted(Machine(force=force))
    assert {finding.kind for finding in result.findings} == {"other"}
    finding = result.findings[0]
    assert finding.where.endswith(f"in state[{source}]")
    assert (
        "What the model lacks" in result.html
        and f"what {finding.where.split(',')[0]}" in result.html
    )
    for own, value in zip(result.estimates, TRUTH, strict=True):
        assert abs(own.value - value) < 2 * own.standard_error


def test_the_curve_of_a_finding_is_its_term():
    result = fitted(Machine(shape=lambda u: u - np.clip(u, -0.3, 0.3)))
    finding = result.findings[0]
    assert finding.y == pytest.approx(-np.clip(finding.x, -0.3, 0.3), abs=0.01)


def test_the_report_draws_what_a_grey_box_has_learned():
    class Grey(Equations):
        def __init__(self):
            super().__init__(PENDULUM, TRUTH)
            self.p.requires_grad_(False)
            self.gain = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
            torch.manual_seed(0)
            layers = torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
            self.net = torch.nn.Sequential(*layers).double()

        def forward(self, z):
            rates = super().forward(torch.cat([z[:, :2], self.gain * z[:, 2:]], 1))
            return torch.cat([rates[:, :1], rates[:, 1:] + self.net(z[:, 1:2])], 1)

    result = fitted(Machine(force=lambda q, v, time: -0.4 * v * abs(v)), module=Grey())
    assert "what the network adds to the rate of state[1]" in result.html
    assert "what the network adds to the rate of state[0]" not in result.html


@pytest.mark.parametrize("seed", range(4))
def test_a_right_model_has_no_finding_and_binary_inputs_get_a_note(seed):
    result = fitted(Machine(), binary=seed < 2, sensors=1 + seed % 2, seed=seed)
    assert (result.findings, result.warnings) == ([], [])
    assert any("a dead zone in input" in note for note in result.notes) == (seed < 2)


@pytest.mark.parametrize("options", [{}, {"policy": "lookahead"}, {"measured": [0]}], ids=str)
def test_exploring_tells_a_dead_zone_from_a_smaller_gain(options):
    machine, x = Machine(shape=lambda u: u - np.clip(u, -0.2, 0.2)), np.zeros(2)
    sizes = {"states": 2, "inputs": 1, "dt": DT, "gamma": 2, "integrator": "rk4"}
    sent = []
    with flexplore.Explorer(pendulum(), **sizes, learner="gauss-newton", **options) as explorer:
        for noise in np.random.default_rng(0).normal(0, 0.004, (800, 2)):
            sent.append(explorer.step((x + noise)[: len(options.get("measured", x))])[0])
            x = machine.apply(sent[-1])
        assessment = explorer.assess()
    assert assessment.findings[0].kind == "input-shape"
    check_covered(assessment)
    assert np.mean(np.abs(sent) == 2) > 0.6


def test_an_input_that_is_logged_slowly_is_named_and_can_be_merged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = DT / 4 * np.arange(2400)
    smooth = np.sin(1.3 * times) + np.sin(3.1 * times + 1) + 0.5 * np.sin(6.7 * times)
    plant = type(PENDULUM)("fine", PENDULUM.rate, DT / 4, tuple(TRUTH), (0, 0), ((-3, 3),), (0,))
    angle = run(plant, 2399, lambda t, _: smooth[t : t + 2].mean())[0][:, 0]
    angle += np.random.default_rng(0).normal(0, 0.002, len(angle))
    np.savetxt("q.csv", np.c_[times[:-1], angle], delimiter=",", header="t,q")
    np.savetxt("u.csv", np.c_[times, smooth][::5], delimiter=",", header="t,u")
    columns = {"time": "t", "output": "q", "states": 2, "input": "u", "progress": False}
    with pytest.raises(flexplore.BadInput, match="parts of one recording, give `merge`"):
        flexplore.fit(pendulum(), ["q.csv", "u.csv"], **columns)

    held = flexplore.fit(pendulum(), ["q.csv", "u.csv"], merge=True, **columns)
    assert held.findings[0].kind == "delay" and 'input_hold="linear"' in held.warnings[0]
    check_covered(held)
    linear = flexplore.fit(
        pendulum(), ["q.csv", "u.csv"], merge=True, input_hold="linear", **columns
    )
    assert [e.value for e in linear.estimates] == pytest.approx(TRUTH, rel=0.01)


def test_a_row_that_is_left_out_is_not_counted_as_used():
    def spiked(y):
        y[[100, 230, 410]] = 1e3
        return y

    result = fitted(Machine(), read=spiked)
    assert (result.rows_read, result.rows_used) == (600, 597)


def test_a_continuous_controller_that_equals_a_term_hides_both_parameters():
    def rate(x, u, p, f):
        return x[1], p[2] * u[0] - p[0] * x[0] - p[1] * x[1]

    def closed(x, u, p, f):
        return rate(x, [-2 * x[0]], p, f)

    plants = [
        type(PENDULUM)("loop", f, 0.01, (4, 0.1, 3), (2, 0), ((-9, 9),), (0,))
        for f in (rate, closed)
    ]
    states = run(plants[1], 1500, lambda *_: 0)[0]
    readings = states + np.random.default_rng(0).normal(0, 0.003, states.shape)
    module = Equations(plants[0], [3, 0.15, 2])
    result = flexplore.fit(module, dt=0.01, state=readings, input=-2 * states[:, 0], progress=False)
    assert [estimate.identified for estimate in result.estimates] == [False, True, False]
    assert any("such feedback" in warning for warning in result.warnings)


def test_feedback_is_named_where_one_set_point_shows_nothing():
    generator, integral, readings = np.random.default_rng(1), [0.0], []
    loads, noise = generator.normal(0, 0.1, 1500).cumsum(), generator.normal(0, 0.02, 1500)

    def control(t, x):
        readings.append(x[0] + noise[t])
        integral[0] += readings[-1] / 8
        return -readings[-1] - integral[0], loads[t]

    inputs = run(PROCESS, 1500, control)[1][:, 0]
    module = Equations(PROCESS, [1, 8])
    result = flexplore.fit(module, dt=1, state=np.array(readings), input=inputs, progress=False)
    assert not result.estimates[0].identified
    assert any("such feedback" in warning for warning in result.warnings)


def test_the_commands_give_findings_and_done(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig.export(rig.Pendulum())
    generator = np.random.default_rng(0)
    inputs = random_steps(generator, 500, 8, 2)
    states = logged(Machine(force=friction), inputs) + generator.normal(0, 0.003, (500, 2))
    table = np.c_[DT * np.arange(500), states, inputs]
    np.savetxt("run.csv", table, delimiter=",", header="t,q,v,u")
    columns = ["--time", "t", "--state", "q,v", "--input", "u"]
    done = rig.run("fit", "run.csv", "--model", "model.pt", *columns, "--json")
    fit = json.loads(done.stdout)

    flags = ["--states", "2", "--inputs", "1", "--dt", str(DT), "--gamma", "2", "--until", "0.01"]
    flags += ["--learner", "gauss-newton", "--integrator", "rk4"]
    requests = [{"x": x, "u": [u]} for x, u in zip(states.tolist(), [0, *inputs], strict=False)]
    lines = "\n".join(map(json.dumps, [*requests, {"status": True}, {"estimates": True}]))
    done = rig.run("serve", "--model", "model.pt", *flags, stdin=lines.encode())
    *_, step, status, served = map(json.loads, done.stdout.splitlines())
    assert (step["done"], status["done"], status["steps_left"]) == (False, False, None)
    assert "the model lacks a term" in status["out_of_reach"]
    for reply in fit, served:
        (finding,) = reply["findings"]
        assert finding["kind"] == "dry-friction" and finding["where"] and reply["notes"] == []
        assert abs(finding["size"] - 0.3) < max(4 * finding["standard_error"], 0.01)
        assert [e["value"] for e in finding["estimates"]] == pytest.approx(TRUTH, rel=0.02)


def test_the_audits_count_what_their_cases_show():
    verdicts = [verdict for verdict in map(flaws.run, (1006, 1023, 1408)) if verdict]
    assert verdicts[0].flaws["jittering delay"][0] > flaws.SHOWN
    assert "| harmful flaws named | 100.0% (2 of 2) |" in flaws.table_of(verdicts)
    assert verdicts[1].over_bound == pytest.approx([1, 1], abs=0.3)
    verdict = stopping.run(1006)
    assert verdict.due and not verdict.done and verdict.out_of_reach
    assert "| said done |  | 0.0% (0 of 1) |" in stopping.table_of([verdict])
