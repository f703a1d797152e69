"""Exported C against PyTorch, against serve, under CasADi, and on a Cortex-M.

tests/model/engines_torch_test.cpp holds every operator against the engine.
"""

import ctypes
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import casadi
import model_zoo as zoo
import numpy as np
import pytest
import torch
from rig import assert_refused, run
from torch import nn

import flexplore

DT = 0.05
SIZES = ["--states=2", "--inputs=2"]
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wconversion", "-Werror"]
STRICT += ["-Wdouble-promotion", "-Wmissing-prototypes", "-Wvla"]
POINTS = np.random.default_rng(0).normal(size=(4, 4))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Machine(zoo.Plain):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(9.0))

    def forward(self, z):
        spring = torch.stack([z[:, 1], -self.stiffness * z[:, 0].sin()], 1)
        return spring + self.last(torch.tanh(self.first(z)))

    def observe(self, z):
        return torch.stack([z[:, 0].cos(), self.stiffness * z[:, 1] * z[:, 3], z[:, 2]], 1)


class Formula(nn.Module):
    def __init__(self, formula, p=1.0):
        super().__init__()
        self.formula, self.p = formula, nn.Parameter(torch.tensor(p, dtype=torch.float64))

    def forward(self, z):
        return self.formula(self.p, z[:, :2], z[:, 2:])


def save(module, file="model.pt"):
    flexplore.export(module, file, states=2, inputs=2)


def export(*flags, name="plant", file="model.pt"):
    return run("export", file, *SIZES, f"--name={name}", "--out=c", *flags)


class Library:
    """model.pt, exported and compiled."""

    def __init__(self, *flags, sizes=SIZES):
        done = run("export", "model.pt", *sizes, "--name=plant", "--out=c", "--json", *flags)
        assert done.returncode == 0, done.stderr
        self.result = json.loads(done.stdout)
        self.dtype = np.float32 if "--float" in flags else np.float64
        self.file = f"{os.getcwd()}/plant{len(os.listdir())}.so"
        command = ["cc", *STRICT, "-O1", "-shared", "-fPIC", "c/plant.c", "-o", self.file, "-lm"]
        subprocess.run(command, check=True)
        self.functions = ctypes.CDLL(self.file)

    def call(self, what, *arrays):
        pointers = [None if a is None else ctypes.c_void_p(a.ctypes.data) for a in arrays]
        self.functions[f"plant_{what}"](*pointers)

    def evaluate(self, what, z, size=2):
        """The result, and its Jacobian in z."""
        x, u = np.split(np.array(z, self.dtype), [2])
        y, again, by_x, by_u = (
            np.zeros(shape, self.dtype) for shape in [size, size, (size, 2), (size, len(u))]
        )
        self.call(what, x, u, y)
        self.call(f"{what}_jacobian", x, u, again, by_x, by_u)
        np.testing.assert_array_equal(y, again)
        return y, np.hstack([by_x, by_u])


def stepper(module, integrator, pieces=40):
    def rate(x, u):
        return module(torch.cat([x, u], 1))

    def step(z):
        x, u = z[:, :2], z[:, 2:]
        if integrator == "euler":
            return x + DT * rate(x, u)
        count = 1 if integrator == "rk4" else pieces
        for h in [DT / count] * count:
            a = rate(x, u)
            b = rate(x + h / 2 * a, u)
            c = rate(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
        return x

    return step


def assert_matches(library, what, function, tolerance, points=POINTS):
    z = torch.tensor(points, requires_grad=True)
    values = function(z)
    rows = [torch.autograd.grad(y.sum(), z, retain_graph=True)[0] for y in values.unbind(1)]
    for point, value, jacobian in zip(points, values.detach(), torch.stack(rows, 1), strict=True):
        found = library.evaluate(what, point, len(value))
        np.testing.assert_allclose(found[0], value, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(found[1], jacobian, rtol=tolerance, atol=tolerance)


def served_steps(points, *flags):
    requests = [{"predict": {"x": z[:2], "u": z[2:]}} for z in np.array(points).tolist()]
    lines = "".join(json.dumps(request) + "\n" for request in requests)
    done = run("serve", "--model=model.pt", *SIZES, "--gamma=1", *flags, stdin=lines.encode())
    assert done.returncode == 0, done.stderr
    return np.array([json.loads(line)["next"] for line in done.stdout.splitlines()], float)


@pytest.mark.parametrize("precision", [[], ["--float"]])
@pytest.mark.parametrize("integrator", ["euler", "rk4", "adaptive"])
def test_every_function_agrees_with_pytorch(integrator, precision):
    module = zoo.make(Machine)
    save(module)
    library = Library(f"--dt={DT}", f"--integrator={integrator}", *precision)
    assert library.result["files"] == ["c/plant.c", "c/plant.h"]
    assert (library.result["integrator"], library.result["warnings"]) == (integrator, [])
    tolerance = 5e-6 if precision else 1e-13
    assert_matches(library, "rate", module, tolerance)
    assert_matches(library, "output", module.observe, tolerance)
    solved = max(tolerance, 2e-7 if integrator == "adaptive" else 0)
    assert_matches(library, "step", stepper(module, integrator), solved)

    x, u = np.split(POINTS[0].astype(library.dtype), [2])
    expected, jacobian = library.evaluate("step", POINTS[0])
    by_u = np.zeros((2, 2), library.dtype)
    library.call("step_jacobian", x, u, None, None, by_u)
    library.call("step", x, u, x)
    assert (x == expected).all() and (by_u == jacobian[:, 2:]).all()


def hessian_of(function, z, multipliers):
    def total(z):
        return function(z[None])[0] @ torch.tensor(multipliers[: len(function(z[None])[0])])

    return torch.autograd.functional.hessian(total, torch.tensor(z)).numpy()


@pytest.mark.parametrize("precision", [[], ["--float"]])
@pytest.mark.parametrize("integrator", ["euler", "rk4", "adaptive"])
def test_other_parameters_and_hessians_agree_with_pytorch(integrator, precision):
    module = zoo.make(Machine)
    save(module)
    library = Library(f"--dt={DT}", f"--integrator={integrator}", *precision)
    tolerance = 2e-5 if precision else 1e-5 if integrator == "adaptive" else 1e-12
    close = {"rtol": tolerance, "atol": tolerance}
    z, multipliers = POINTS[0], np.array([0.7, -1.3, 2.0])
    x, u, weights = (part.astype(library.dtype) for part in (z[:2], z[2:], multipliers))
    functions = {"rate": module, "step": stepper(module, integrator), "output": module.observe}
    hessian = np.zeros((4, 4), library.dtype)
    for what, function in functions.items():
        library.call(f"{what}_hessian", x, u, weights, hessian)
        np.testing.assert_allclose(hessian, hessian_of(function, z, multipliers), **close)

    theta = 1.2 * nn.utils.parameters_to_vector(module.parameters()).detach() + 0.1
    nn.utils.vector_to_parameters(theta, module.parameters())
    assert f"#define PLANT_PARAMETERS {len(theta)}\n" in Path("c/plant.h").read_text()
    parameters = theta.numpy().astype(library.dtype)
    for what, function in functions.items():
        value = function(torch.tensor(z)[None])[0].detach()
        jacobian = torch.autograd.functional.jacobian(function, torch.tensor(z)[None])[0, :, 0]
        y, by_x, by_u = (np.zeros((len(value), n), library.dtype) for n in (1, 2, 2))
        library.call(f"{what}_with", parameters, x, u, y)
        np.testing.assert_allclose(y[:, 0], value, **close)
        library.call(f"{what}_jacobian_with", parameters, x, u, None, by_x, by_u)
        np.testing.assert_allclose(np.hstack([by_x, by_u]), jacobian, **close)
        library.call(f"{what}_hessian_with", parameters, x, u, weights, hessian)
        np.testing.assert_allclose(hessian, hessian_of(function, z, multipliers), **close)

        point = casadi.MX.sym("z", 4)
        result = casadi.external(f"plant_casadi_{what}_with", library.file)(
            theta.numpy(), point[:2], point[2:]
        )
        total = casadi.dot(result, multipliers[: len(value)])
        parts = [result, casadi.jacobian(result, point), casadi.hessian(total, point)[0]]
        found = casadi.Function("all", [point], parts)(z)
        for ours, theirs in zip(found, (y, jacobian, hessian), strict=True):
            np.testing.assert_allclose(ours.full(), theirs, **close)


def test_adaptive_steps_are_the_engines_on_a_stiff_plant_and_with_friction():
    save(Formula(lambda p, x, u: p * (u - x * x.flip(1).abs()) - 3 * x.sign(), 300.0))
    flags = [f"--dt={DT}", "--integrator=adaptive"]
    library = Library(*flags)
    points = [*POINTS, [1, 2, 0, 0], [1e-3, 0, 1e-3, 0], [20, 30, 1, 1]]
    found = [library.evaluate("step", z)[0] for z in points]
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, served_steps(points, *flags), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("precision", [[], ["--float"]])
def test_a_stiff_step_is_right_and_one_that_cannot_be_solved_is_no_number(precision):
    save(Formula(lambda p, x, u: p * u[:, :1] * (u[:, 1:] - x)))
    library = Library(f"--dt={DT}", "--integrator=adaptive", *precision)

    def exact(z):
        return z[:, 3:] + (z[:, :2] - z[:, 3:]) * torch.exp(-DT * z[:, 2:3])

    points = np.array([[1, -2, 30, 0.5], [1, -2, 1e4, 0.5], [0.5, 0.5, 1e4, 0.5]])
    assert_matches(library, "step", exact, 1e-4 if precision else 1e-5, points)
    for z in [1, -2, 1e7, 0.5], [np.nan, 0, 1, 1]:
        assert all(np.isnan(part).all() for part in library.evaluate("step", z))


def test_a_model_without_inputs():
    flexplore.export(module := nn.Linear(2, 2).double(), "model.pt", states=2, inputs=0)
    library = Library(f"--dt={DT}", "--integrator=rk4", sizes=["--states=2", "--inputs=0"])
    assert_matches(library, "step", stepper(module, "rk4"), 1e-13, POINTS[:, :2])


def test_the_timing_comes_from_the_file_and_a_departure_from_it_is_named():
    save(zoo.make(zoo.Plain), "first.pt")
    assert_refused(export(file="first.pt"), "dt is required")
    timing = [f"--dt={DT}", "--integrator=rk4", "--delay=2"]
    done = run("serve", "--model=first.pt", *SIZES, "--gamma=1", *timing, "--save=model.pt")
    assert done.returncode == 0, done.stderr
    result = Library().result
    assert (result["integrator"], result["dt"], result["delay"]) == ("rk4", DT, 2)
    assert len(result["warnings"]) == 1 and "2 steps late" in result["warnings"][0]
    assert "#define PLANT_DELAY 2.0\n" in Path("c/plant.h").read_text()
    for other in "--integrator=euler", "--dt=0.1":
        assert "learned with rk4 steps of 0.05" in export(other).stderr


def test_names_stay_names():
    names = [
        "mass",
        "a*/ int broken; /*",
        "b #error ??/",
        "@`NAME`$",
        "a-b",
        "a_b",
        "static",
    ]
    module = Formula(None)
    for i, name in enumerate(names):
        module.register_parameter(name, nn.Parameter(torch.tensor(i + 1.5).double()))
    module.formula = lambda p, x, u: sum((q * x).sin() for q in module.parameters()) + u
    torch.jit.trace(module, torch.ones(2, 4).double()).save("model.pt")
    assert_matches(Library(f"--dt={DT}"), "rate", module, 1e-13)
    source = Path("c/plant.c").read_text("ascii")
    assert "static const real plant_p_mass = 1.5;" in source
    assert len(set(re.findall(r"static const real (plant_p_\w+) =", source))) == len(names) + 1
    assert "int broken" not in source and "#error" not in source


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost():
    save(zoo.make(zoo.Branch))
    assert_refused(export("--dt=1"), "branch on data")
    save(Formula(lambda p, x, u: p * x.lgamma()))
    assert_refused(export("--dt=1"), "aten::lgamma")
    save(Formula(lambda p, x, u: p * x, 1e50))
    assert_refused(export("--dt=1", "--float"), "the parameter p holds 1e+50")
    for name in "2fast", "a/../b", "math":
        assert_refused(run("export", "model.pt", *SIZES, "--name", name, "--out=c"), "the name is")
    assert_refused(export("--dt=0"), "dt is 0")
    assert not Path("c").exists()

    Path("c").mkdir()
    Path("c/plant.h").write_text("my own")
    assert_refused(export("--dt=1"), "no export wrote it")
    assert [file.read_text() for file in Path("c").iterdir()] == ["my own"]
    save(Formula(lambda p, x, u: p * x, 1e-50))
    assert "too small for float" in export("--dt=1", "--float", name="other").stderr


@pytest.mark.parametrize("integrator", ["rk4", "adaptive"])
def test_a_cortex_m4_needs_only_single_precision_mathematics(integrator):
    save(zoo.make(Machine))
    assert export("--dt=0.01", "--float", f"--integrator={integrator}").returncode == 0
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    command = ["arm-none-eabi-gcc", *STRICT, *target, "-DPLANT_NO_CASADI", "-fstack-usage"]
    subprocess.run([*command, "-c", "c/plant.c"], check=True)
    symbols = subprocess.check_output(["arm-none-eabi-nm", "-P", "plant.o"], text=True)
    kinds = dict(line.split()[:2] for line in symbols.splitlines())
    assert set(kinds.values()) <= set("TtrU"), "no variable outlives a call"
    needed = {name for name, kind in kinds.items() if kind == "U"}
    assert {"sinf", "tanhf"} <= needed
    assert needed <= {"sinf", "cosf", "tanhf", "sqrtf", "ceilf", "memset", "memcpy"}
    frames = [line.split("\t") for line in Path("plant.su").read_text().splitlines()]
    assert {kind for *_, kind in frames} == {"static"}
    stated = int(re.search(r"about (\d+) bytes", Path("c/plant.h").read_text())[1])
    assert max(int(size) for _, size, _ in frames) <= stated


@pytest.mark.parametrize("precision", [[], ["--float"]])
def test_casadi_gets_the_same_values_and_jacobians(precision):
    save(zoo.make(Machine))
    library = Library(f"--dt={DT}", "--integrator=rk4", *precision)
    z = casadi.MX.sym("z", 4)
    for what, size in {"rate": 2, "step": 2, "output": 3}.items():
        function = casadi.external(f"plant_casadi_{what}", library.file)
        y = function(z[:2], z[2:])
        found = casadi.Function("both", [z], [y, casadi.jacobian(y, z)])(POINTS[0])
        value, jacobian = library.evaluate(what, POINTS[0], size)
        np.testing.assert_array_equal(found[0].full().ravel(), value)
        np.testing.assert_array_equal(found[1].full(), jacobian)


def test_casadi_swings_up_a_learned_pendulum():
    example = Path(__file__).resolve().parents[2] / "models/python/examples/casadi_mpc.py"
    printed = subprocess.check_output([sys.executable, example], text=True, timeout=600)
    angle, speed = map(float, re.findall(r"\d+\.\d+", printed))
    assert angle < 0.02 and speed < 0.05


def test_the_package_exports_a_module_or_a_file():
    module, sizes = zoo.make(zoo.Plain), {"name": "plant", "states": 2, "inputs": 2, "dt": DT}
    with pytest.raises(flexplore.BadInput, match="integrator"):
        flexplore.export_c(module, "c", **sizes)
    with pytest.raises(flexplore.BadInput, match="branch"):
        flexplore.export_c(zoo.make(zoo.Branch), "c", integrator="euler", **sizes)
    files = flexplore.export_c(module, "c", integrator="rk4", single_precision=True, **sizes)
    texts = [file.read_text() for file in files]
    assert "void plant_step(const float* x, const float* u, float* next);" in texts[1]
    save(module)
    again = flexplore.export_c("model.pt", "c", integrator="rk4", single_precision=True, **sizes)
    assert [file.read_text() for file in again] == texts
