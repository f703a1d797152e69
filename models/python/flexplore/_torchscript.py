"""Moves a module into a TorchScript file, and learned weights back out of one."""

import contextlib
import copy
import inspect
import os
import types
import warnings
from collections.abc import Iterator
from typing import Any

import torch

# PyTorch 2.16 has no torch.jit.script, trace, save or load. These names are in it and in 1.13.
from torch.jit import _script, _serialization, _trace

from flexplore._server import BadInput, Path, log


@contextlib.contextmanager
def _without_deprecation_warnings() -> Iterator[None]:
    """PyTorch has deprecated TorchScript, but our callers have no choice in the matter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.* is deprecated")
        yield


def _copied(module: torch.nn.Module) -> torch.nn.Module:
    """deepcopy refuses a tensor that was computed from parameters, as weight_norm's weight is."""
    held = [value for part in module.modules() for value in vars(part).values()]
    computed = [t for t in held if isinstance(t, torch.Tensor) and not t.is_leaf]
    return copy.deepcopy(module, {id(t): t.detach().clone() for t in computed})


def _example(module: torch.nn.Module, states: int, inputs: int) -> tuple[torch.Tensor, ...]:
    """Arguments for forward(z) or forward(x, u).

    Each row comes twice. If a mask took just one, a trace of `f[mask] = ...` would keep that count.
    """
    dtypes = [p.dtype for p in module.parameters() if p.is_floating_point()]
    z = torch.rand(2, states + inputs, generator=torch.Generator().manual_seed(0)).repeat(2, 1)
    z = z.to(dtypes[0]) if dtypes else z
    arguments = inspect.signature(module.forward).parameters.values()
    required = [a for a in arguments if a.default is a.empty and a.kind < a.VAR_POSITIONAL]
    return (z[:, :states], z[:, states:]) if len(required) == 2 else (z,)


def _observes(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> bool:
    """Whether the module has a method observe that takes what forward takes, and gives rows."""
    if not inspect.ismethod(getattr(module, "observe", None)):
        return False
    probe: Any = _copied(module)
    try:
        inspect.signature(probe.observe).bind(*example)
    except TypeError:
        return False
    try:
        return isinstance(probe.observe(*example), torch.Tensor)
    except Exception as error:
        log.warning("flexplore: warning: observe fails on forward's arguments: %s", error)
        return False


def _with_observe_exported(module: torch.nn.Module) -> torch.nn.Module:
    """Scripting keeps only the methods that are marked, and the user's class must stay as it is."""
    kind: Any = type(module)
    plain = kind.observe
    marked = types.FunctionType(
        plain.__code__, plain.__globals__, plain.__name__, plain.__defaults__, plain.__closure__
    )
    marked.__annotations__ = plain.__annotations__
    members = {"observe": torch.jit.export(marked), "__module__": kind.__module__}
    twin = copy.copy(module)
    twin.__class__ = type(kind.__name__, (kind,), members)
    return twin


def _traced(module: torch.nn.Module, states: int, inputs: int) -> torch.jit.ScriptModule:
    example = _example(module, states, inputs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torch.jit.TracerWarning)
        names = ["forward", "observe"] if _observes(module, example) else ["forward"]
        methods = dict.fromkeys(names, example)
        traced: torch.jit.ScriptModule = _trace.trace_module(module, methods, check_trace=False)
    for warning in caught:
        if str(warning.message).startswith("Converting a tensor"):
            raise BadInput(
                f"{warning.filename}:{warning.lineno} reads a tensor's value in Python, and a "
                "trace would keep that value, or one side of that branch, for ever"
            )
    return traced


def _compile(module: torch.nn.Module, states: int, inputs: int) -> torch.jit.ScriptModule:
    if isinstance(module, torch.jit.ScriptModule):
        return module
    try:
        observes = _observes(module, _example(module, states, inputs))
        whole = _with_observe_exported(module) if observes else module
        scripted: torch.jit.ScriptModule = _script.script(whole)
    except Exception as script_error:
        try:
            return _traced(module, states, inputs)
        except Exception as trace_error:
            raise BadInput(
                f"the module can be neither scripted nor traced.\n"
                f"Scripting: {str(script_error).strip()}\n"
                f"Tracing: {str(trace_error).strip()}"
            ) from trace_error
    return scripted


def export(module: torch.nn.Module, file: Path, *, states: int, inputs: int) -> None:
    """Writes the module as a TorchScript file, in eval mode, and leaves the module as it is.

    It is scripted if possible, and otherwise traced. Raises BadInput if a trace would lose a
    branch on a tensor's value.
    """
    with _without_deprecation_warnings():
        compiled = _compile(_copied(module).cpu().eval(), states, inputs)
        _serialization.save(compiled, os.fspath(file))


def load(file: Path) -> torch.nn.Module:
    """The module in a TorchScript file. Such a file is a program: load only trusted ones."""
    with _without_deprecation_warnings():
        module: torch.nn.Module = _serialization.load(os.fspath(file), map_location="cpu")
    return module


def load_weights(module: torch.nn.Module, file: Path) -> None:
    """Copies the trainable parameters from a TorchScript file, such as the one `--save` writes.

    Raises BadInput, and changes nothing, if the file holds another model.
    """
    learned = load(file).state_dict()
    trainable = {name: p for name, p in module.named_parameters() if p.requires_grad}
    for name, parameter in trainable.items():
        if name not in learned or learned[name].shape != parameter.shape:
            raise BadInput(f"{file} has no parameter {name} of shape {list(parameter.shape)}")
    with torch.no_grad():
        for name, parameter in trainable.items():
            parameter.copy_(learned[name])
