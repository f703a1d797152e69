"""Plants that each put one question to the estimator, and the means to run them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from proving.case import Array
from proving.integration import bound_to, period_of
from proving.plants import Plant, Terms


def _pendulum(x: Terms, u: Terms, p: Terms, f: Any) -> Terms:
    return x[1], p[2] * u[0] - p[0] * f.sin(x[0]) - p[1] * x[1]


def _two_masses(x: Terms, u: Terms, p: Terms, _f: Any) -> Terms:
    """The motor's speed, the shaft's twist, and the load's speed. A second input is a load."""
    torque = p[2] * x[1] + p[3] * (x[0] - x[2])
    return (u[0] - torque - p[4] * x[0]) / p[0], x[0] - x[2], (torque - sum(u[1:])) / p[1]


def _process(x: Terms, u: Terms, p: Terms, _f: Any) -> Terms:
    return ((p[0] * u[0] + sum(u[1:]) - x[0]) / p[1],)


def _lorenz(x: Terms, _u: Terms, p: Terms, _f: Any) -> Terms:
    return p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]


def _chain(x: Terms, u: Terms, p: Terms, _f: Any) -> Terms:
    """Unit masses in a row, each with a spring of its own. The input pushes the last."""
    count = len(x) // 2
    q, v = x[:count], x[count:]
    pulls = [p[i] * (q[i] - (q[i - 1] if i else 0)) for i in range(count)] + [u[0]]
    return *v, *(pulls[i + 1] - pulls[i] - p[count] * v[i] for i in range(count))


ONE, TWO = ((-2, 2),), ((-2, 2), (-2, 2))
PENDULUM = Plant("pendulum", _pendulum, 0.02, (15, 0.3, 3), (0, 0), ONE, (0,))
DRIVE = Plant("drive", _two_masses, 2e-3, (0.01, 0.03, 40, 0.03, 0.05), (0, 0, 0), TWO, (0,))
PROCESS = Plant("process", _process, 1, (1.5, 10), (0,), TWO, (0,))
LORENZ = Plant("lorenz", _lorenz, 0.01, (10, 28, 8 / 3), (1, 1, 20), ONE, (0,))


def chain(states: int) -> Plant:
    springs = 100 + 30 * np.sin(np.arange(states // 2))
    return Plant("chain", _chain, 0.02, (*springs, 0.3), (0,) * states, ONE, tuple(range(states)))


class Equations(torch.nn.Module):
    """The plant's equations with one input, from a guess of its constants."""

    def __init__(self, plant: Plant, guess: Sequence[float] | Array) -> None:
        super().__init__()
        self.rate, self.states = plant.rate, len(plant.start)
        self.p = torch.nn.Parameter(torch.tensor(np.array(guess, float)))

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        columns = z.unbind(1)
        x, u = columns[: self.states], columns[self.states :]
        return torch.stack(list(self.rate(x, u, self.p.unbind(), torch)), 1)


def run(
    plant: Plant, steps: int, choose: Callable[[int, Array], Any], start: Array | None = None
) -> tuple[Array, Array]:
    """The states and the inputs, a row for each step. choose(step, state) gives the inputs."""
    x, u = np.array(plant.start if start is None else start, float), np.zeros(len(plant.inputs))
    advance = bound_to(period_of(plant, 1)[0], x, u, np.array(plant.constants, float))
    states, inputs = np.empty((steps, len(x))), np.empty((steps, len(u)))
    for step in range(steps):
        u[:] = choose(step, x)
        states[step], inputs[step] = x, u
        x[:] = advance()
    return states, inputs


def random_steps(generator: np.random.Generator, count: int, hold: int, size: float) -> Array:
    return np.repeat(generator.uniform(-size, size, count // hold + 1), hold)[:count]
