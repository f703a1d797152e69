"""The paper's rank-one rule in plain PyTorch, with a dense M and a search on the circle.

It shares nothing with the library, so that the two can be held against each other.
"""

import copy
import math

import torch
from model_zoo import INPUTS, STATES, rates


class FlexRule:
    def __init__(self, module, row, dt, gamma, regularization):
        self.module = copy.deepcopy(module).double().eval()
        self.theta = [p for p in self.module.parameters() if p.requires_grad]
        self.row, self.dt, self.gamma = row, dt, gamma
        self.gram = regularization * torch.eye(sum(p.numel() for p in self.theta)).double()

    def f(self, x, u):
        return rates(self.module, torch.cat([x, u])[None])[0]

    def v(self, x, u, row):
        parts = torch.autograd.grad(self.f(x, u)[row], self.theta, allow_unused=True)
        parts = [0 * p if g is None else g for g, p in zip(parts, self.theta, strict=True)]
        return torch.cat([part.flatten() for part in parts]).detach()

    def observe(self, x, u):
        for row in range(STATES):
            self.gram += torch.outer(self.v(x, u, row), self.v(x, u, row))

    def choose(self, x):
        zero = torch.zeros(INPUTS).double()
        x0 = (x + self.dt * self.f(x, zero)).detach()
        v = self.v(x0, zero, self.row)
        d = differences(lambda state: self.v(state, zero, self.row), x0)
        db = d @ (self.dt * differences(lambda u: self.f(x0, u).detach(), zero))
        q = db.T @ torch.linalg.solve(self.gram, db)
        b = -db.T @ torch.linalg.solve(self.gram, v)

        best, width = 0.0, math.pi
        for _ in range(3):
            angles = best + torch.linspace(-width, width, 2001, dtype=torch.float64)
            u = self.gamma * torch.stack([angles.cos(), angles.sin()], 1)
            index = (((u @ q) * u).sum(1) - 2 * u @ b).argmax()
            best, width = angles[index], width / 500
        return u[index]


def differences(function, point, h=1e-6):
    steps = h * torch.eye(len(point)).double()
    return torch.stack([function(point + s) - function(point - s) for s in steps], 1) / (2 * h)
