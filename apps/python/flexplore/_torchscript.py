"""Moves a module into a TorchScript file, and back out of one."""

import contextlib
import copy
import importlib
import io
import os
import types
import warnings
from collections.abc import Iterator
from typing import Any

import torch

from flexplore._arrays import Path
from flexplore._messages import BadInput
from flexplore._modules import TIMING, example_for, has_observe, set_timing

_HIDDEN = {
    "script": "_script",
    "trace_module": "_trace",
    "save": "_serialization",
    "load": "_serialization",
}


def _jit(name: str) -> Any:
    """A function of torch.jit. PyTorch 2.16 has these four only in private modules."""
    if hasattr(torch.jit, name):
        return getattr(torch.jit, name)
    return getattr(importlib.import_module(f"torch.jit.{_HIDDEN[name]}"), name)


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
        traced: torch.jit.ScriptModule = _jit("trace_module")(module, methods, check_trace=False)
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
        scripted: torch.jit.ScriptModule = _jit("script")(whole)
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


def _saved(script: torch.nn.Module) -> io.BytesIO:
    buffer = io.BytesIO()
    _jit("save")(script, buffer)
    buffer.seek(0)
    return buffer


def contents(module: torch.nn.Module, states: int, inputs: int, timing: str) -> bytes:
    if not isinstance(module, torch.jit.ScriptModule):
        set_timing(module, timing)
    with _without_deprecation_warnings():
        script: Any = _compile(module, states, inputs)
        if hasattr(script, TIMING):
            setattr(script, TIMING, timing)
        elif timing:
            # Only scripting keeps an attribute, and no public name adds one afterwards. It goes
            # into the class, which copies share, and a loaded module has to itself.
            script = _jit("load")(_saved(script))
            script._c._register_attribute(TIMING, vars(torch)["StringType"].get(), timing)
        return _saved(script).getvalue()


def load(file: Path) -> torch.nn.Module:
    with _without_deprecation_warnings():
        module: torch.nn.Module = _jit("load")(os.fspath(file), map_location="cpu")
    return module
