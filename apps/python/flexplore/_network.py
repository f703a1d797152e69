"""The built-in model. The library knows it by the names and the order of its parameters."""

from typing import Literal

import torch
from torch.nn.functional import linear

from flexplore._messages import BadInput


def _zeros(*shape: int) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class Network(torch.nn.Module):
    """A model for a plant of which nothing is known: a linear state-space part and a small network.

    It takes its scales and its linear start from the first data that fit or an Explorer gives it.
    Measured states keep their units. It is in double precision. `linear` leaves the network out.
    With "auto" as the states, its first fit chooses their number, and sets `states`.
    """

    def __init__(self, states: int | Literal["auto"], inputs: int, linear: bool = False) -> None:
        super().__init__()
        if isinstance(states, str) and states != "auto":
            raise BadInput(f'states is {states!r}; expected a number, or "auto"')
        self.states, self.inputs, self.linear = states, inputs, linear
        if states != "auto":
            self.take_order(states)

    def take_order(self, states: int) -> None:
        """Makes blank parameters for so many states."""
        self.states = states
        columns, units = states + self.inputs, 12
        self.linear_weight, self.linear_bias = _zeros(states, columns), _zeros(states)
        if not self.linear:
            self.hidden_weight, self.hidden_bias = _zeros(units, columns), _zeros(units)
            self.out_weight = _zeros(states, units)
        self.scale_offset = _zeros(columns)
        self.scale_spread = torch.nn.Parameter(torch.ones(columns, dtype=torch.float64))
        self.scale_rate = _zeros(states)

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        standard = (z - self.scale_offset) / self.scale_spread
        parts = linear(standard, self.linear_weight, self.linear_bias)
        if hasattr(self, "out_weight"):
            units = linear(standard, self.hidden_weight, self.hidden_bias).tanh()
            parts = parts + linear(units, self.out_weight)
        return parts * (self.scale_spread[: self.scale_rate.shape[0]] * self.scale_rate)
