"""What a fit or an explorer has learned, kept for a linear view."""

from dataclasses import dataclass

import torch

from flexplore import _native
from flexplore._copies import copied
from flexplore._job import Job
from flexplore._modules import set_timing
from flexplore._results import Roles


@dataclass(frozen=True, eq=False)
class Learned:
    module: torch.nn.Module  # the user's, whose weights may have changed since
    weights: dict[str, torch.Tensor]
    timing: str
    sizes: tuple[int, int]
    observes: bool
    roles: Roles
    uncertainty: _native.Uncertainty

    @classmethod
    def of(cls, job: Job, timing: str, roles: Roles, uncertainty: _native.Uncertainty) -> "Learned":
        twin = job.twins[0]
        weights = {name: weight.clone() for name, weight in twin.weights.items()}
        return cls(job.module, weights, timing, twin.sizes, twin.observes, roles, uncertainty)

    def as_it_was(self) -> torch.nn.Module:
        module = copied(self.module)
        with torch.no_grad():
            for name, parameter in module.named_parameters():
                parameter.requires_grad_(name in self.weights)
                parameter.copy_(self.weights.get(name, parameter))
        set_timing(module, self.timing)
        return module

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A result can be pickled whatever its module is, and then has none."""
        return type(None), ()
