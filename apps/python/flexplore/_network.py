"""The built-in model. The library knows it by the names and the order of its parameters."""

import torch
from torch.nn.functional import linear


def _zeros(*shape: int) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class Network(torch.nn.Module):
    """A model for a plant of which nothing is known: a linear state-space part and a small network.

    It takes its scales and its linear start from the first data that fit or an Explorer gives it.
    Measured states keep their units. It is in double precision.
    """

    def __init__(self, states: int, inputs: int) -> None:
        super().__init__()
        self.states = states
        columns, units = states + inputs, 12
        self.linear_weight, self.linear_bias = _zeros(states, columns), _zeros(states)
        self.hidden_weight, self.hidden_bias = _zeros(units, columns), _zeros(units)
        self.out_weight = _zeros(states, units)
        self.scale_offset = _zeros(columns)
        self.scale_spread = torch.nn.Parameter(torch.ones(columns, dtype=torch.float64))
        self.scale_rate = _zeros(states)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        standard = (z - self.scale_offset) / self.scale_spread
        units = linear(standard, self.hidden_weight, self.hidden_bias).tanh()
        parts = linear(standard, self.linear_weight, self.linear_bias)
        parts = parts + linear(units, self.out_weight)
        return parts * (self.scale_spread[: self.states] * self.scale_rate)
