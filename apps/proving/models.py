"""The model that the engineer brings, and what it predicts once it has learned."""

import math
from collections.abc import Callable

import numpy as np
import torch

import flexplore
from proving.case import Array, Case


def _network(case: Case, units: int) -> torch.nn.Sequential:
    torch.manual_seed(case.seed)
    first = torch.nn.Linear(case.states + len(case.low), units)
    return torch.nn.Sequential(first, torch.nn.Tanh(), torch.nn.Linear(units, case.states)).double()


class Physics(torch.nn.Module):
    def __init__(self, case: Case) -> None:
        super().__init__()
        self.rate, self.states = case.plant.rate, case.states
        self.p = torch.nn.Parameter(torch.tensor(case.guess))

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        columns = z.unbind(1)
        x, u = columns[: self.states], columns[self.states :]
        return torch.stack(list(self.rate(x, u, self.p.unbind(), torch)), 1)


class GreyBox(Physics):
    """Physics plus a small network, which starts at zero and is scaled by the rig's rough sizes."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.residual = _network(case, 6)
        for parameter in self.residual[2].parameters():
            torch.nn.init.zeros_(parameter)
        self.centre = torch.tensor(np.r_[case.centre, (case.high + case.low) / 2])
        self.spread = torch.tensor(np.r_[case.spread, (case.high - case.low) / 2])
        self.size = torch.tensor(case.drive / 10)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        residual: torch.Tensor = self.residual((z - self.centre) / self.spread)
        return super().forward(z) + self.size * residual


def model_for(case: Case) -> torch.nn.Module:
    if case.model == "built-in":
        return flexplore.Network(case.states, len(case.low))
    if case.model == "network":
        return _network(case, 16)
    return GreyBox(case) if case.model == "grey box" else Physics(case)


def stepper(case: Case, module: torch.nn.Module) -> Callable[[Array, Array], Array]:
    """The states a period after x, under the timing that the module remembers.

    It takes the inputs up to then as [N, steps, inputs].
    """
    words = str(module.flexplore_timing).split()
    timing = dict(zip(words[::2], words[1::2], strict=True))
    delay = float(timing["delay"])
    substeps = math.ceil(1 + case.stiffness / 2) if timing["integrator"] == "adaptive" else 1

    def rate(x: Array, u: Array) -> Array:
        with torch.no_grad():
            return np.asarray(module(torch.from_numpy(np.hstack([x, u]))))

    def advance(x: Array, u: Array, span: float) -> Array:
        if timing["integrator"] == "euler":
            return x + span * rate(x, u)
        h = span / substeps
        for _ in range(substeps):
            a = rate(x, u)
            b = rate(x + h / 2 * a, u)
            c = rate(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
        return x

    def step(x: Array, inputs: Array) -> Array:
        for lag, share in (int(delay) + 1, delay % 1), (int(delay), 1 - delay % 1):
            if share > 0:
                x = advance(x, inputs[:, max(-1 - lag, -inputs.shape[1])], share * case.plant.dt)
        return x

    return step
