"""What a call hands to the library. native/arguments.cpp reads it."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from flexplore import _logs
from flexplore._arrays import Array, plain
from flexplore._messages import BadInput
from flexplore._modules import set_timing
from flexplore._network import Network
from flexplore._ownership import FILE_KEYWORDS
from flexplore._robot import sizes_of
from flexplore._twin import Twin

# A file, a mapping of names to arrays, a data frame, an array, or a list of several of these.
Data = Any


def _words(value: Any) -> bytes | list[bytes]:
    if isinstance(value, str):
        return os.fsencode(value)
    if isinstance(value, Mapping):
        try:
            ends = {k: ["" if e is None else e for e in plain(pair)] for k, pair in value.items()}
            entries = [f"{name}={low}:{high}" for name, (low, high) in ends.items()]
        except (TypeError, ValueError) as error:
            raise BadInput(f"expected a pair (low, high) for each name, not {value}") from error
    else:
        entries = [str(entry) for entry in np.array(plain(value), object).ravel().tolist()]
    return [os.fsencode(entry) for entry in entries]


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _holds_points(target: Any) -> bool:
    if isinstance(target, Sequence) and not isinstance(target, str):
        return not all(_is_path(entry) or isinstance(entry, Mapping) for entry in target)
    return isinstance(target, np.ndarray | torch.Tensor) and not str(target.dtype).startswith("<U")


def _points(target: Any, width: int) -> Array:
    expected = f"expected finite numbers of shape [N, {width}], the states and the inputs"
    try:
        points = np.array(plain(target), float, order="C")
    except (TypeError, ValueError) as error:
        raise BadInput(f"target: {error}; {expected}") from error
    if points.ndim != 2 or points.shape[1] != width or not np.isfinite(points).all():
        raise BadInput(f"target has the shape {list(points.shape)}; {expected}")
    return points


class Job:
    def __init__(self, module: torch.nn.Module, **options: Any) -> None:
        if not isinstance(module, torch.nn.Module):
            raise BadInput(
                f"the model is a {type(module).__name__}; expected a torch.nn.Module, such as "
                "flexplore.Network(states, inputs) or flexplore.load(file)"
            )
        # What torch.compile makes has no second derivatives, but holds the module that does.
        compiled = type(module).__name__ == "OptimizedModule"
        self.module = next(module.children()) if compiled else module
        self.takes_any_order = isinstance(self.module, Network) and self.module.states == "auto"
        if "inputs" in options:
            if self.takes_any_order:
                raise BadInput('a Network("auto") has no size yet; fit it first, or give it one')
            self.sizes = sizes_of(self.module, options["states"], options["inputs"])
            options |= self.sizes
        self.twins: list[Twin] = []
        self.logs: dict[bytes, _logs.Held] = {}
        self.target = np.empty(0)
        self._run = options.get("run")
        if _holds_points(options.get("target")):
            self.target = _points(options.pop("target"), options["states"] + options["inputs"])
        for name in ("LOG", "test", "warm_start", "target"):
            if options.get(name) is not None:
                options[name] = self._named_logs("data" if name == "LOG" else name, options[name])
        for name in FILE_KEYWORDS:  # They stay where they are, if the program changes its folder.
            if _is_path(options.get(name)) and options[name] != "":
                options[name] = os.path.abspath(options[name])
        self._save = options.get("save") or None
        given = {name: v for name, v in options.items() if v is not None and v is not False}
        words = {name: _words(value) for name, value in given.items() if value is not np.False_}
        self.keywords = {name: value for name, value in words.items() if value != []}

    def _named_logs(self, keyword: str, data: Data) -> list[str]:
        if keyword == "warm_start" and isinstance(data, str) and not os.path.exists(data):
            data = data.split(",")  # as the flag does
        elif isinstance(data, np.ndarray) and data.dtype.kind == "U":
            data = data.tolist()
        several = isinstance(data, list | tuple)
        names = []
        for i, entry in enumerate(data if several else [data]):
            if _is_path(entry):
                names.append(os.fspath(entry))
                held = _logs.unpacked(names[-1])
            elif _logs.is_table(entry):
                names.append(f"<{keyword}[{i}]>" if several else f"<{keyword}>")
                held = _logs.held_from(_logs.arrays_of(entry), self._run)
            else:
                raise BadInput(
                    f"{keyword} holds a {type(entry).__name__}; expected a file, a data frame, a "
                    "dict of arrays, or a list of these"
                )
            if held is not None:
                self.logs[os.fsencode(names[-1])] = held
        return names

    def saves_no_model(self) -> "Job":
        """For a call whose `save` is another kind of file."""
        self._save = None
        return self

    def open(self, states: int, inputs: int, observe: bool) -> Twin:
        save = None if self.twins else self._save
        module = self.module
        if self.takes_any_order and isinstance(module, Network):
            module = Network(states, module.inputs, module.linear)
        self.twins.append(Twin(module, states, inputs, observe, save))
        return self.twins[-1]

    def hand_back(self, timing: str) -> None:
        """Gives the user's module the learned weights, and what they were learned with."""
        if self.takes_any_order and isinstance(self.module, Network):
            self.module.take_order(len(self.twins[0].weights["scale_rate"]))
        self.twins[0].give(self.module)
        set_timing(self.module, timing)
