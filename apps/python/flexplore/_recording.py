"""Reports the ATen operators of a forward pass to the library, which has the rules for them.

PyTorch's public way to see operators is a subclass of Tensor with __torch_dispatch__. A function
mode turns every tensor that forward touches into such an alias.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.fx.operator_schemas import get_signature_for_torch_op
from torch.overrides import TorchFunctionMode

from flexplore._messages import cause_of
from flexplore._native import Sink
from flexplore._tensors import Described, described

# These read a tensor's memory without any operator, and refuse a subclass.
_READERS = {"tolist", "numpy", "__array__", "__repr__", "__format__"}
# These are about the very tensor, for which an alias cannot stand in.
_PERSONAL = {"__get__", "__set__", "requires_grad_", "grad", "backward", "register_hook"}


class _Thread(threading.local):
    sink: Sink | None = None  # None also while we use tensors ourselves


_thread = _Thread()


@contextlib.contextmanager
def _reporting_to(sink: Sink | None) -> Iterator[None]:
    outer, _thread.sink = _thread.sink, sink
    try:
        yield
    finally:
        _thread.sink = outer


def _each(change: Callable[[torch.Tensor], Any], value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(_each(change, entry) for entry in value)
    if type(value) is dict:
        return {key: _each(change, entry) for key, entry in value.items()}
    return value


def _watched(tensor: torch.Tensor) -> torch.Tensor:
    if type(tensor) not in (torch.Tensor, torch.nn.Parameter) or tensor.layout != torch.strided:
        return tensor
    return tensor.as_subclass(_Watched)


@functools.cache
def _schema(operator: Any) -> Any:
    found: Any = get_signature_for_torch_op(operator, return_schemas=True)
    return found[1][0]


def _operand(value: Any) -> Any:
    """As operand_from in native/twin.cpp takes it."""
    if isinstance(value, torch.Tensor):
        return described(value)
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, list | tuple):
        if all(type(entry) is int for entry in value):
            return list(value)
        return [described(entry) if isinstance(entry, torch.Tensor) else None for entry in value]
    if isinstance(value, torch.dtype):
        return str(value)
    return value if isinstance(value, str) else None


def _enter(sink: Sink, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    schema = _schema(operator)
    values = [*args, *(kwargs.get(a.name, a.default_value) for a in schema.arguments[len(args) :])]
    return sink.enter(
        schema.name,
        any(a.alias_info is not None and a.alias_info.is_write for a in schema.arguments),
        bool(schema.returns) and schema.returns[0].alias_info is not None,
        torch.is_grad_enabled(),
        {a.name: _operand(value) for a, value in zip(schema.arguments, values, strict=True)},
    )


def _leave(sink: Sink, result: Any) -> None:
    tensors: list[Described] = []
    _each(lambda tensor: tensors.append(described(tensor)), result)
    sink.leave(tensors)


def _report(sink: Sink, name: object, event: Callable[[], bool | None]) -> bool:
    try:
        return sink.listens() and bool(event())
    except Exception as error:
        sink.lose(f"{name} could not be recorded: {cause_of(error)}")
        return False


class _Watched(torch.Tensor):
    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        sink, kwargs = _thread.sink, kwargs or {}
        if sink is None:
            return super().__torch_dispatch__(func, types, args, kwargs)
        with _reporting_to(None):
            # Autograd detaches what it saves. The user's own detach is seen by the mode.
            taken = func is not torch.ops.aten.detach.default and _report(
                sink, func, lambda: _enter(sink, func, args, kwargs)
            )
            result = _each(_watched, super().__torch_dispatch__(func, types, args, kwargs))
            if taken:
                _report(sink, func, lambda: _leave(sink, result))
        return result


class _Watching(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        sink, kwargs = _thread.sink, kwargs or {}
        if sink is None:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        with _reporting_to(None):
            if name in _READERS:
                _announce(sink, "aten::item", args[0])
                return func(args[0].as_subclass(torch.Tensor), *args[1:], **kwargs)
            if name in ("detach", "detach_") or func == _DATA:
                _announce(sink, "aten::detach", args[0])
            if name not in _PERSONAL:
                args, kwargs = _each(_watched, (args, kwargs))
        result = func(*args, **kwargs)
        with _reporting_to(None):
            return result if name in _PERSONAL else _each(_watched, result)


_DATA = torch.Tensor.data.__get__  # type: ignore[attr-defined]


def _announce(sink: Sink, name: str, tensor: torch.Tensor) -> None:
    """Reports an operator that changes no value."""
    if _report(
        sink, name, lambda: sink.enter(name, False, True, True, {"self": described(tensor)})
    ):
        sink.leave([])


@contextlib.contextmanager
def _scripts_watched(module: torch.nn.Module) -> Iterator[None]:
    """No mode sees into TorchScript, so its parameters are swapped for the time."""
    scripts = [part for part in module.modules() if isinstance(part, torch.jit.ScriptModule)]
    own = [(part, *entry) for part in scripts for entry in part.named_parameters(recurse=False)]
    try:
        for part, name, parameter in own:
            setattr(part, name, _watched(parameter))
        yield
    finally:
        for part, name, parameter in own:
            setattr(part, name, parameter)


def record(
    module: torch.nn.Module,
    call: Callable[[torch.Tensor], torch.Tensor],
    z: torch.Tensor,
    sink: Sink,
) -> torch.Tensor:
    """Returns call(z), which uses the module, and tells the sink of each operator."""
    z = _watched(z)
    with _scripts_watched(module), _reporting_to(sink), _Watching():  # type: ignore[no-untyped-call]
        return call(z)
