"""What there is to know about a user's module."""

import inspect
from typing import Any

import torch

from flexplore._copies import copied
from flexplore._messages import log

# The attribute of a module, and the member of an archive, that say how the weights were learned.
TIMING = "flexplore_timing"


def timing_of(module: torch.nn.Module) -> str:
    return str(getattr(module, TIMING, ""))


def set_timing(module: torch.nn.Module, timing: str) -> None:
    if timing or hasattr(module, TIMING):
        setattr(module, TIMING, timing)


def _required(schema: Any) -> int:
    """The arguments that a TorchScript method must be given."""
    return sum(not argument.has_default_value() for argument in schema.arguments[1:])


def takes_pair(module: torch.nn.Module) -> bool:
    """Whether it is forward(x, u), and not forward(z)."""
    if (schema := getattr(module.forward, "schema", None)) is not None:
        return _required(schema) == 2
    arguments = inspect.signature(module.forward).parameters.values()
    return sum(a.default is a.empty and a.kind < a.VAR_POSITIONAL for a in arguments) == 2


def example_for(module: torch.nn.Module, states: int, inputs: int) -> tuple[torch.Tensor, ...]:
    """Arguments for forward(z) or forward(x, u).

    Each row comes twice. If a mask took just one, a trace of `f[mask] = ...` would keep that count.
    """
    dtypes = [p.dtype for p in module.parameters() if p.is_floating_point()]
    z = torch.rand(2, states + inputs, generator=torch.Generator().manual_seed(0)).repeat(2, 1)
    z = z.to(dtypes[0]) if dtypes else z
    return (z[:, :states], z[:, states:]) if takes_pair(module) else (z,)


def has_observe(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> bool:
    """Whether the module has a method observe that takes what forward takes, and gives rows."""
    method = getattr(module, "observe", None)
    if (schema := getattr(method, "schema", None)) is not None:
        if _required(schema) != len(example):
            return False
    elif not inspect.ismethod(method):
        return False
    else:
        try:
            inspect.signature(method).bind(*example)
        except TypeError:
            return False
    probe: Any = copied(module)
    try:
        return isinstance(probe.observe(*example), torch.Tensor)
    except Exception as error:
        log.warning("flexplore: warning: observe fails on forward's arguments: %s", error)
        return False
