"""Moves a module into a TorchScript file, and back out of one."""

import contextlib
import copy
import os
import types
import warnings
from collections.abc import Iterator
from typing import Any

import torch

# PyTorch 2.16 has no torch.jit.script, trace, save or load. These names are in it and in 1.13.
from torch.jit import _script, _serialization, _trace

from flexplore._modules import example_for, has_observe
from flexplore._server import BadInput, Path


@contextlib.contextmanager
def _without_deprecation_warnings() -> Iterator[None]:
    """PyTorch has deprecated TorchScript, but our callers have no choice in the matter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.* is deprecated")
        yield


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
    example = example_for(module, states, inputs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torch.jit.TracerWarning)
        names = ["forward", "observe"] if has_observe(module, example) else ["forward"]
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
        observes = has_observe(module, example_for(module, states, inputs))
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


def save(module: torch.nn.Module, file: Path, states: int, inputs: int) -> None:
    with _without_deprecation_warnings():
        _serialization.save(_compile(module, states, inputs), os.fspath(file))


def load(file: Path) -> torch.nn.Module:
    with _without_deprecation_warnings():
        module: torch.nn.Module = _serialization.load(os.fspath(file), map_location="cpu")
    return module
