"""Copies a user's module, and checks that the copy has parameters of its own."""

import contextlib
import copy
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import torch

from flexplore._messages import BadInput


def _held(module: torch.nn.Module) -> dict[str, Any]:
    """What the module holds in attributes, containers and closures, by the way to it."""
    seen: set[int] = set()

    def walk(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        if id(value) in seen:
            return
        seen.add(id(value))
        yield name, value
        parts: list[tuple[str, Any]] = []
        if isinstance(value, torch.nn.Module):
            parts = [(f"{name}.{key}", part) for key, part in value.named_children()]
            parts += [(f"{name}.{key}", part) for key, part in vars(value).items()]
        elif isinstance(value, dict | list | tuple):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            parts = [(f"{name}[{key!r}]", part) for key, part in entries]
        elif isinstance(value, functools.partial):
            parts = [(name, value.func), (name, value.args), (name, value.keywords)]
        elif isinstance(value, types.FunctionType):
            inner = map(_contents, value.__closure__ or ())
            parts = [(name, part) for part in inner if isinstance(part, types.FunctionType)]
        for part in parts:
            yield from walk(*part)

    return {f"{name} {i}": value for i, (name, value) in enumerate(walk("self", module))}


def _contents(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return None


def _is_computed(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and not value.is_leaf


def _blank(function: types.FunctionType) -> types.FunctionType:
    """The same function with cells of its own."""
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, function.__globals__, closure=cells)
    functools.update_wrapper(twin, function)
    if not hasattr(function, "__wrapped__"):
        del twin.__wrapped__  # type: ignore[attr-defined]
    return twin


def _copy(module: torch.nn.Module) -> tuple[torch.nn.Module, dict[int, Any]]:
    """With the copy of each object, by the original's id.

    deepcopy refuses a tensor that was computed from parameters, as weight_norm's weight is. And it
    shares functions, so a lambda would go on using the original's parameters.
    """
    held = _held(module).values()
    functions = [value for value in held if isinstance(value, types.FunctionType)]
    copies: dict[int, Any] = {id(t): t.detach().clone() for t in held if _is_computed(t)}
    copies |= {id(function): _blank(function) for function in functions}
    with torch.enable_grad():
        twin = copy.deepcopy(module, copies)

    def ours(value: Any) -> Any:
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, ours(value.__self__))
        return copies.get(id(value), value)

    for function in functions:
        made = copies[id(function)]
        made.__defaults__ = tuple(map(ours, function.__defaults__ or ())) or None
        made.__kwdefaults__ = {k: ours(v) for k, v in (function.__kwdefaults__ or {}).items()}
        for cell, original in zip(made.__closure__ or (), function.__closure__ or (), strict=True):
            cell.cell_contents = ours(_contents(original))
    for parameter in twin.parameters():
        if not parameter.is_leaf:  # The copy of a TorchScript module is computed from the original.
            parameter.detach_().requires_grad_()
    return twin, copies


def copied(module: torch.nn.Module) -> torch.nn.Module:
    return _copy(module)[0]


def _frozen(twin: torch.nn.Module) -> torch.nn.Module:
    with contextlib.suppress(NotImplementedError):  # One from torch.export has its mode built in.
        twin.eval()
    return twin.cpu()


def frozen_copy(module: torch.nn.Module) -> torch.nn.Module:
    """A copy on the CPU, in eval mode."""
    return _frozen(copied(module))


def require_own_parameters(
    module: torch.nn.Module, call: Callable[[torch.nn.Module], list[torch.Tensor]]
) -> None:
    """Refuses a module whose copy gets its results from something that learning would not move."""
    twin, copies = _copy(module)
    causes = {
        f"reaches the parameter {name} from outside the module, as through a global name; reach it "
        "through self": parameter
        for name, parameter in module.named_parameters()
        if parameter.requires_grad
    }
    for way, tensor in _held(module).items():
        if _is_computed(tensor):
            cause = (
                f"uses {way.rpartition(' ')[0]}, which was computed from a parameter beforehand, "
                "as a view in __init__ is; compute it in forward"
            )
            causes[cause] = copies[id(tensor)].requires_grad_()
    try:
        total = sum(result.sum() for result in call(_frozen(twin)))
        found = torch.autograd.grad(total, list(causes.values()), None, True, allow_unused=True)  # type: ignore[arg-type]
    except Exception:
        return  # The library runs the module next, and says what is wrong with it.
    for cause, gradient in zip(causes, found, strict=True):
        if gradient is not None:
            raise BadInput(f"flexplore learns a copy of the module, and this one {cause}")
