"""What both file formats need to know about a user's module."""

import copy
import inspect
from typing import Any

import torch

from flexplore._server import log


def copied(module: torch.nn.Module) -> torch.nn.Module:
    """deepcopy refuses a tensor that was computed from parameters, as weight_norm's weight is."""
    held = [value for part in module.modules() for value in vars(part).values()]
    computed = [t for t in held if isinstance(t, torch.Tensor) and not t.is_leaf]
    return copy.deepcopy(module, {id(t): t.detach().clone() for t in computed})


def example_for(module: torch.nn.Module, states: int, inputs: int) -> tuple[torch.Tensor, ...]:
    """Arguments for forward(z) or forward(x, u).

    Each row comes twice. If a mask took just one, a trace of `f[mask] = ...` would keep that count.
    """
    dtypes = [p.dtype for p in module.parameters() if p.is_floating_point()]
    z = torch.rand(2, states + inputs, generator=torch.Generator().manual_seed(0)).repeat(2, 1)
    z = z.to(dtypes[0]) if dtypes else z
    arguments = inspect.signature(module.forward).parameters.values()
    required = [a for a in arguments if a.default is a.empty and a.kind < a.VAR_POSITIONAL]
    return (z[:, :states], z[:, states:]) if len(required) == 2 else (z,)


def has_observe(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> bool:
    """Whether the module has a method observe that takes what forward takes, and gives rows."""
    if not inspect.ismethod(getattr(module, "observe", None)):
        return False
    probe: Any = copied(module)
    try:
        inspect.signature(probe.observe).bind(*example)
    except TypeError:
        return False
    try:
        return isinstance(probe.observe(*example), torch.Tensor)
    except Exception as error:
        log.warning("flexplore: warning: observe fails on forward's arguments: %s", error)
        return False
