"""Three systems of models/systems in PyTorch: the same plants, models and settings."""

import abc
import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor


class System(torch.nn.Module, abc.ABC):
    """As a module it is the model, from z = (x, u) to the rates."""

    inputs: int
    dt: float
    gamma: float
    learning_rate: float
    widths: tuple[int, ...]
    start: tuple[float, ...]
    clip: tuple[float, ...]

    def __init__(self) -> None:
        super().__init__()
        layers: list[torch.nn.Module] = []
        for before, after in itertools.pairwise(self.widths):
            layers += [torch.nn.Linear(before, after), torch.nn.Tanh()]
        self.net = torch.nn.Sequential(*layers[:-1])

    @abc.abstractmethod
    def true_rate(self, x: Tensor, u: Tensor) -> Tensor: ...


class Cartpole(System):
    inputs, dt, gamma, learning_rate = 1, 0.02, 10, 0.1
    widths = (4, 8, 4)
    start, clip = (0, 0, math.pi, 0), (math.inf, 10, math.inf, 10)

    def forward(self, z: Tensor) -> Tensor:
        _, v, q, w, u = z.unbind(-1)
        a1, a2, b1, b2 = self.net(torch.stack([v, q.cos(), q.sin(), w], -1)).unbind(-1)
        return torch.stack([v, a1 + u * b1, w, a2 + u * b2], -1)

    def true_rate(self, x: Tensor, u: Tensor) -> Tensor:
        _, v, q, w = x.unbind()
        push = (u[0] + 0.05 * w * w * q.sin() - 2 * v.sign()) / 1.1
        inertia = 0.5 * (4 / 3 - 0.1 * q.cos() ** 2 / 1.1)
        angular = (9.8 * q.sin() - push * q.cos() - w) / inertia
        return torch.stack([v, push - 0.05 * angular * q.cos() / 1.1, w, angular])


class Quadrotor(System):
    inputs, dt, gamma, learning_rate = 2, 0.1, 10, 0.02
    widths = (2, 8, 2)
    start, clip = (0.0,) * 6, (math.inf, 2 * math.sqrt(10), *(math.inf,) * 4)

    def forward(self, z: Tensor) -> Tensor:
        return self.with_drag(z, self.net)

    def true_rate(self, x: Tensor, u: Tensor) -> Tensor:
        return self.with_drag(torch.cat([x, u]), lambda v: -0.1 * v.abs() * v)

    @staticmethod
    def with_drag(z: Tensor, drag: Callable[[Tensor], Tensor]) -> Tensor:
        _, vx, _, vy, q, w, right, left = z.unbind(-1)
        dx, dy = drag(torch.stack([vx, vy], -1)).unbind(-1)
        lift = (right + left) / 2
        ax, ay = dx - lift * q.sin(), dy + lift * q.cos() - 1
        return torch.stack([vx, ax, vy, ay, w, (right - left) / 10], -1)


class Arm(System):
    inputs, dt, gamma, learning_rate = 2, 0.04 * math.pi / math.sqrt(9.8), 5, 0.05
    widths = (6, 8, 8, 2)
    start, clip = (0.0,) * 4, (math.inf, 3, math.inf, 3)

    def forward(self, z: Tensor) -> Tensor:
        q1, w1, q2, w2, u1, u2 = z.unbind(-1)
        seen = torch.stack([q1.cos(), q1.sin(), q2.cos(), q2.sin(), w1, w2], -1)
        a1, a2 = self.net(seen).unbind(-1)
        bend = q1 - q2
        mass = 1 + bend.sin() ** 2
        return torch.stack([w1, a1 + u1 / mass, w2, a2 + (2 * u2 - u1 * bend.cos()) / mass], -1)

    def true_rate(self, x: Tensor, u: Tensor) -> Tensor:
        q1, w1, q2, w2 = x.unbind()
        s, c = (q1 - q2).sin(), (q1 - q2).cos()
        first = u[0] - w1 * w1 * s * c - w2 * w2 * s - 9.8 * (s * q2.cos() + q1.sin())
        second = 2 * u[1] - u[0] * c + w2 * w2 * s * c + 2 * w1 * w1 * s + 19.6 * s * q1.cos()
        first, second = first - 2 * w1 + 2 * w2 * c, second - 4 * w2 + 2 * w1 * c
        return torch.stack([w1, first / (1 + s * s), w2, second / (1 + s * s)])


SYSTEMS: dict[str, Callable[[], System]] = {
    "cartpole": Cartpole,
    "quadrotor": Quadrotor,
    "arm": Arm,
}
