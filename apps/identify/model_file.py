"""Writes a plant as a TorchScript file."""

from pathlib import Path

import torch
from plants import Plant


class Rates(torch.nn.Module):
    def __init__(self, plant: Plant) -> None:
        super().__init__()
        self.plant = plant
        for name, (start, _) in plant.parameters.items():
            value = torch.tensor(start, dtype=torch.float64)
            self.register_parameter(name, torch.nn.Parameter(value))

    def arguments(
        self, x: torch.Tensor, u: torch.Tensor
    ) -> tuple[dict[str, torch.Tensor], list[torch.Tensor], torch.Tensor]:
        values = {name: getattr(self, name) for name in self.plant.parameters}
        return values, [x[:, i] for i in range(len(self.plant.states))], u[:, 0]

    def forward(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return torch.stack(self.plant.rate(torch, *self.arguments(x, u)), 1)

    def observe(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        assert self.plant.observe
        reading: torch.Tensor = self.plant.observe(torch, *self.arguments(x, u))
        return reading[:, None]


def write(plant: Plant, file: Path) -> None:
    example = torch.ones(3, len(plant.states)).double(), torch.ones(3, 1).double()
    methods = ["forward", "observe"] if plant.observe else ["forward"]
    torch.jit.trace_module(Rates(plant), dict.fromkeys(methods, example)).save(str(file))
