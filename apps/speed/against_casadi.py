#!/usr/bin/env python3
"""Times f and its Jacobians in z and theta beside CasADi's generated C for the same formulas.

It needs `pip install casadi .`, and builds flexplore-jacobians in a build folder that
has the tests.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import torch

import flexplore

ROOT = Path(__file__).resolve().parents[2]


def cartpole(xp: Any, z: Any, p: list[Any]) -> list[Any]:
    """The network of `flexplore run cartpole`."""
    _, v, q, w, u = z
    seen = [v, xp.cos(q), xp.sin(q), w]
    if xp is torch:
        linear = torch.nn.functional.linear
        terms = linear(linear(torch.stack(seen, 1), p[0], p[1]).tanh(), p[2], p[3]).unbind(1)
    else:
        terms = xp.vertsplit(p[2] @ xp.tanh(p[0] @ xp.vertcat(*seen) + p[1]) + p[3])
    return [v, terms[0] + u * terms[2], w, terms[1] + u * terms[3]]


def two_links(xp: Any, z: Any, parameters: list[Any]) -> list[Any]:
    """The arm of `flexplore-speed solve`. Each side solves M a = f in its own way."""
    p = parameters[0]
    coupling, whirl = p[1] * xp.cos(z[1]), p[1] * xp.sin(z[1])
    a, b, c = p[0] + 2 * coupling, p[2] + coupling, p[2]
    weight = p[4] * xp.sin(z[0] + z[1])
    f = z[4] + whirl * z[3] * (2 * z[2] + z[3]) - p[3] * xp.sin(z[0]) - weight - p[5] * z[2]
    g = z[5] - whirl * z[2] * z[2] - weight - p[6] * z[3]
    if xp is torch:
        mass = torch.stack([a, b, b, c.expand_as(a)], 1).view(-1, 2, 2)
        return [z[2], z[3], *torch.linalg.solve(mass, torch.stack([f, g], 1)).unbind(1)]
    return [z[2], z[3], *xp.vertsplit(xp.solve(xp.blockcat(a, b, b, c), xp.vertcat(f, g)))]


@dataclass(frozen=True)
class Case:
    rates: Callable[[Any, Any, list[Any]], list[Any]]
    states: int
    inputs: int
    parameters: list[Any]


class Module(torch.nn.Module):
    def __init__(self, case: Case) -> None:
        super().__init__()
        self.rates = case.rates
        self.p = torch.nn.ParameterList(torch.tensor(values) for values in case.parameters)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        return torch.stack(self.rates(torch, z.unbind(1), list(self.p)), 1)


def generate(case: Case, folder: Path) -> Path:
    """Straight-line scalar code, with common subexpressions computed once."""
    z = casadi.SX.sym("z", case.states + case.inputs)
    parts = [casadi.SX.sym("p", values.size) for values in case.parameters]
    shaped = [
        part.reshape(values.shape[::-1]).T if values.ndim == 2 else part
        for part, values in zip(parts, case.parameters, strict=True)
    ]
    theta = casadi.vertcat(*parts)
    f = casadi.vertcat(*case.rates(casadi, casadi.vertsplit(z), shaped))
    both = casadi.jacobian(f, casadi.vertcat(z, theta))
    results = [f, both[:, : z.numel()], both[:, z.numel() :]]
    code = casadi.CodeGenerator("generated.c")
    code.add(casadi.Function("jacobians", [z, theta], results, {"cse": True}))
    source, library = code.generate(f"{folder}/"), folder / "generated.so"
    flags = ["-O3", "-march=native", "-fPIC", "-shared"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    return library


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=ROOT / "build")
    build = parser.parse_args().build
    target = "flexplore-jacobians"
    subprocess.run(["cmake", "--build", build, "--target", target], check=True, stdout=2)
    random = np.random.default_rng(0)
    weights = [random.uniform(-0.5, 0.5, shape) for shape in [(8, 4), (8,), (4, 8), (4,)]]
    cases = {
        "cartpole network": Case(cartpole, 4, 1, weights),
        "two links": Case(two_links, 4, 2, [np.array([1.7, 0.5, 0.4, 9, 3, 0.5, 0.5])]),
    }
    for name, case in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            model = Path(folder) / "model.pt"
            flexplore.export(Module(case), model, states=case.states, inputs=case.inputs)
            sizes = [str(case.states), str(case.inputs)]
            command = [build / "bin" / target, model, *sizes, generate(case, Path(folder))]
            for line in subprocess.check_output(command, text=True).splitlines():
                count, ours, theirs, ratio = line.split()
                print(f"{name}, N = {count}: {ours} us, CasADi {theirs} us, ratio {ratio}")


if __name__ == "__main__":
    main()
