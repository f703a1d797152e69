"""Modules as users write them. Each has two states and two inputs."""

import torch
from torch import nn

STATES, INPUTS = 2, 2


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 6), nn.Linear(6, 2)

    def forward(self, z):
        return self.last(torch.tanh(self.first(z)))


class TwoArguments(Plain):
    def forward(self, x, u):
        return self.last(torch.tanh(self.first(torch.cat([x, u], 1)))) - x


class Unused(Plain):
    def __init__(self):
        super().__init__()
        self.spare = nn.Parameter(torch.ones(3))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.last = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 2)
        self.second.weight = self.first.weight

    def forward(self, z):
        return self.last(torch.tanh(self.second(torch.tanh(self.first(z)))))


class PartlyFrozen(Plain):
    def __init__(self):
        super().__init__()
        self.first.weight.requires_grad_(False)


class Buffered(Plain):
    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.tensor([0.5, 2.0, -1.0, 1.5]))

    def forward(self, z):
        return self.last(torch.tanh(self.first(z * self.scale)))


class Relu(Plain):
    def forward(self, z):
        return self.last(torch.relu(self.first(z))) + z[:, 2:]


class InPlace(Plain):
    def forward(self, z):
        hidden = self.first(z)
        hidden += z[:, 0:1]
        rates = torch.zeros_like(z[:, :2])
        accelerations = self.last(torch.tanh(hidden))
        rates[:, 0] = accelerations[:, 1]
        rates[:, 1] = accelerations[:, 0] + z[:, 3]
        return rates


class DropoutAndBatchNorm(Plain):
    def __init__(self):
        super().__init__()
        self.norm, self.dropout = nn.BatchNorm1d(6), nn.Dropout(0.5)
        self.norm.running_mean.uniform_(-1, 1)
        self.norm.running_var.uniform_(0.5, 2)

    def forward(self, z):
        return self.last(self.dropout(torch.tanh(self.norm(self.first(z)))))


class Branch(Plain):
    """The branch is taken only far from the origin, where a probe at load is unlikely to look."""

    def forward(self, z):
        if bool((z[:, 0] > 40).any()):
            return self.last(torch.sin(self.first(z)))
        return self.last(torch.tanh(self.first(z)))


class BakedBatch(Plain):
    def forward(self, z):
        return self.last(torch.tanh(self.first(z.reshape(int(z.shape[0]), 4))))


class AlwaysRandom(Plain):
    def forward(self, z):
        return self.last(nn.functional.dropout(self.first(z), 0.5, training=True))


class TupleOutput(Plain):
    def forward(self, z):
        hidden = self.first(z)
        return self.last(hidden), hidden


def make(kind, dtype=torch.float64):
    torch.manual_seed(0)
    return kind().to(dtype)


def rates(module, z):
    return module(z[:, :STATES], z[:, STATES:]) if isinstance(module, TwoArguments) else module(z)
